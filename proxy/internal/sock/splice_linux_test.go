//go:build !portable

package sock

import (
	"crypto/rand"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"kwise/internal/testkit"
)

// The receiver reads only when told of progress, as a slow one seems to.
func TestSplice_ReportsProgressWithinOnePipe(t *testing.T) {
	src, sender := pair(t)
	dst, receiver := pair(t)
	if err := unix.SetsockoptInt(dst.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 4096); err != nil {
		t.Fatal(err)
	}
	const size = 4 << 20
	go func() { _, _ = sender.Write(make([]byte, size)) }()

	reports := 0
	for left := int64(size); left > 0; {
		n, readErr, writeErr := Splice(dst, src, left, func() {
			if reports++; reports == 1 {
				go func() { _, _ = io.Copy(io.Discard, receiver) }()
			}
		})
		if err := errors.Join(readErr, writeErr); err != nil {
			t.Fatalf("after %d reports of progress: %v", reports, err)
		}
		if left -= int64(n); reports > 0 {
			return
		}
	}
	t.Error("4 MiB went to a receiver that read nothing, with no wait")
}

func TestSplice_TellsAResetThatNobodyWasToldOfFromAnEnd(t *testing.T) {
	for _, reset := range []bool{true, false} {
		src, sender := pair(t)
		conn, far := pair(t)
		_, _ = sender.Write([]byte("upload"))
		if _, readErr, writeErr := Splice(conn, src, 6, func() {}); readErr != nil || writeErr != nil {
			t.Fatal(readErr, writeErr)
		}
		_, _ = far.Write([]byte("answer"))
		if !reset {
			_ = far.CloseWrite()
		}
		_ = far.SetLinger(0)
		far.Close()
		testkit.Eventually(t, "the reset", func() bool {
			errno, _ := unix.GetsockoptInt(conn.fd, unix.SOL_SOCKET, unix.SO_ERROR) // takes it, as a short splice does
			return errno != 0
		})
		var readErr error
		for readErr == nil {
			_, readErr, _ = Splice(src, conn, 100, func() {})
		}
		if errors.Is(readErr, io.EOF) == reset {
			t.Errorf("reset %t: the stream ended with %v", reset, readErr)
		}
	}
}

func TestConn_AwaitDeliveryEnds(t *testing.T) {
	for name, tc := range map[string]struct {
		stall, total time.Duration
		peer         func(*net.TCPConn)
		delivered    bool
	}{
		"when all has arrived":  {time.Hour, time.Hour, func(far *net.TCPConn) { _, _ = io.Copy(io.Discard, far) }, true},
		"when the peer is gone": {time.Hour, time.Hour, func(far *net.TCPConn) { _, _ = far.CloseWrite(), far.Close() }, true},
		"at a stall":            {20 * time.Millisecond, time.Hour, func(*net.TCPConn) {}, false},
		"in the end":            {time.Hour, 20 * time.Millisecond, func(far *net.TCPConn) { _, _ = io.Copy(far, rand.Reader) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			conn, far := pair(t)
			conn.SetWriteStall(20 * time.Millisecond)
			writeUntilItFails(conn)
			go tc.peer(far)
			conn.AwaitDelivery(conn.Written(), tc.stall, tc.total)
			if left := conn.unacknowledged(); (left == 0) != tc.delivered {
				t.Errorf("%d of %d bytes are left", left, conn.Written())
			}
		})
	}
}
