//go:build !portable

package proxy_test

import (
	"io"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// fill writes until the other end holds everything up, and returns how many bytes the
// proxy has acknowledged.
func (w *wire) fill() (acknowledged int) {
	piece := make([]byte, 64<<10)
	for stalled := false; !stalled; {
		_ = w.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
		n, err := w.Conn.Write(piece)
		acknowledged, stalled = acknowledged+n, err != nil
	}
	raw, err := w.Conn.(*net.TCPConn).SyscallConn()
	must(w.t, err)
	must(w.t, raw.Control(func(fd uintptr) {
		var left int
		left, err = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ)
		acknowledged -= left
	}))
	must(w.t, err)
	return acknowledged
}

// One end sends its last message and closes, while the other is behind and still sending.
func TestWire_TunnelDeliversWhatAPeerSentBeforeItLeft(t *testing.T) {
	onCases(t, map[string]bool{"the client leaves": true, "the backend leaves": false}, func(t *testing.T, clientLeaves bool) {
		leaving, other := newRawRig(t, direct).tunnel()
		if !clientLeaves {
			leaving, other = other, leaving
		}
		acknowledged := leaving.fill()
		leaving.Close()
		for range 3 {
			_, _ = io.WriteString(other, "ping")
			dawdle()
		}
		if got := len(other.rest()); got < acknowledged {
			t.Errorf("%d of %d bytes arrived", got, acknowledged)
		}
	})
}

// An end that reads nothing until it has written, as an echo server, must not wait for ever.
func TestWire_TunnelEndsWhenBothWaysAreFull(t *testing.T) {
	onCases(t, map[string]bool{"the client dies": true, "the backend dies": false}, func(t *testing.T, clientDies bool) {
		dying, other := newRawRig(t, direct).tunnel()
		if !clientDies {
			dying, other = other, dying
		}
		dying.fill()
		other.fill()
		dying.reset()
		if _, err := other.Write(make([]byte, 1<<20)); err == nil {
			wantBroken(t, other)
		} else if os.IsTimeout(err) {
			t.Error(err)
		}
	})
}
