package sock

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"
)

// pair returns a Conn and the ordinary connection at its other end.
func pair(t *testing.T) (*Conn, *net.TCPConn) {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	far, err := net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	if err != nil {
		t.Fatal(err)
	}
	near, err := listener.AcceptTCP()
	if err != nil {
		t.Fatal(err)
	}
	conn, err := Adopt(near)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close(); far.Close() })
	limit := time.Now().Add(30 * time.Second)
	_, _ = conn.SetDeadline(limit), far.SetDeadline(limit)
	return conn, far
}

func noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestConn_EchoesPastFullBuffers(t *testing.T) {
	conn, far := pair(t)
	data := noise(16 << 20)
	go func() {
		_, _ = far.Write(data)
		_ = far.CloseWrite()
	}()
	go func() {
		_, _ = io.Copy(conn, conn)
		_ = conn.CloseWrite()
	}()
	if got, err := io.ReadAll(far); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("got %d bytes and %v, want the %d sent", len(got), err, len(data))
	}
}

// One event announces both, and the short read must not hide the second.
func TestConn_SeesTheEndBehindTheLastBytes(t *testing.T) {
	for range 200 {
		conn, far := pair(t)
		_, _ = far.Write([]byte("last"))
		far.Close()
		if got, err := io.ReadAll(conn); err != nil || string(got) != "last" {
			t.Fatalf("got %q, %v", got, err)
		}
		conn.Close()
	}
}

func TestConn_DeadlineAndCloseEndWaits(t *testing.T) {
	for name, wait := range map[string]func(*Conn) error{
		"read": func(c *Conn) error {
			_, err := c.Read(make([]byte, 1))
			return err
		},
		"write": func(c *Conn) error {
			_, err := c.Write(make([]byte, 64<<20))
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			conn, _ := pair(t)
			time.AfterFunc(10*time.Millisecond, func() { _ = conn.SetDeadline(Past) })
			if err := wait(conn); !DeadlinePassed(err) {
				t.Errorf("after a deadline: %v", err)
			}
			_ = conn.SetDeadline(time.Time{})
			time.AfterFunc(10*time.Millisecond, func() { conn.Close() })
			if err := wait(conn); !errors.Is(err, net.ErrClosed) {
				t.Errorf("after Close: %v", err)
			}
		})
	}
}

func TestConn_ReportsAHangupWithNobodyReading(t *testing.T) {
	conn, far := pair(t)
	left := make(chan struct{}, 8)
	conn.OnHangup(func() { left <- struct{}{} })
	if _, err := conn.TryRead(make([]byte, 1)); !WouldBlock(err) || len(left) > 0 {
		t.Fatalf("on a quiet connection: error %v, %d hangups", err, len(left))
	}
	_ = far.CloseWrite()
	select {
	case <-left:
	case <-time.After(30 * time.Second):
		t.Fatal("no hangup was reported")
	}
}

func TestConn_ParkResumesOnce(t *testing.T) {
	for name, tc := range map[string]struct {
		event func(*Conn, *net.TCPConn)
		want  error
	}{
		"data":     {func(_ *Conn, far *net.TCPConn) { _, _ = far.Write([]byte("x")) }, nil},
		"nudge":    {func(c *Conn, _ *net.TCPConn) { c.Nudge() }, nil},
		"deadline": {func(c *Conn, _ *net.TCPConn) { _ = c.SetDeadline(Past) }, os.ErrDeadlineExceeded},
		"close":    {func(c *Conn, _ *net.TCPConn) { c.Close() }, net.ErrClosed},
	} {
		t.Run(name, func(t *testing.T) {
			conn, far := pair(t)
			conn.Deprioritize()
			resumed := make(chan struct{})
			resume := func() { close(resumed) } // a second call would panic
			if parked, err := conn.Park(&resume); !parked {
				t.Fatalf("a quiet connection did not park: %v", err)
			}
			tc.event(conn, far)
			<-resumed
			if parked, err := conn.Park(&resume); parked || !errors.Is(err, tc.want) {
				t.Errorf("then Park = %v, %v; want false, %v", parked, err, tc.want)
			}
		})
	}
}

func TestConn_UnreadComesFirst(t *testing.T) {
	conn, far := pair(t)
	_, _ = far.Write([]byte("c"))
	far.Close()
	conn.Unread([]byte("b"))
	conn.Unread([]byte("a"))
	if got, err := io.ReadAll(conn); err != nil || string(got) != "abc" {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestConn_ResetIsNoCleanEnd(t *testing.T) {
	conn, far := pair(t)
	_ = conn.Reset()
	if _, err := io.ReadAll(far); err == nil {
		t.Fatal("the peer saw a clean end")
	}
}

func TestSplice_MovesNoMoreThanItsLimit(t *testing.T) {
	src, sender := pair(t)
	dst, receiver := pair(t)
	const limit = 5<<20 + 1
	data := noise(limit + 100)
	go func() {
		_, _ = sender.Write(data)
		sender.Close()
	}()
	received := make(chan []byte)
	go func() {
		got, _ := io.ReadAll(receiver)
		received <- got
	}()

	for left := int64(limit); left > 0; {
		n, readErr, writeErr := Splice(dst, src, left, func() {})
		moved, err := int64(n), errors.Join(readErr, writeErr)
		if moved == 0 && err == nil {
			moved, err = io.CopyN(dst, src, left)
		}
		if err != nil {
			t.Fatal(err)
		}
		left -= moved
	}
	dst.Close()
	if got := <-received; !bytes.Equal(got, data[:limit]) {
		t.Errorf("%d bytes arrived, want the first %d", len(got), limit)
	}
	if rest, err := io.ReadAll(src); err != nil || !bytes.Equal(rest, data[limit:]) {
		t.Errorf("%d bytes were left, with error %v; want the last 100", len(rest), err)
	}
}

func TestListener_AcceptsWithThePeersAddressUntilClosed(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		tcp, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.ParseIP(host)})
		if err != nil {
			t.Skip(err)
		}
		listener, err := Listen(tcp)
		if err != nil {
			t.Fatal(err)
		}
		far, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer far.Close()
		near, err := listener.Next()
		if err != nil || near.RemoteAddr().String() != far.LocalAddr().String() {
			t.Fatalf("got %v, %v, want a connection from %v", near, err, far.LocalAddr())
		}
		defer near.Close()
		go listener.Close()
		if _, err := listener.Next(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestConn_WriteStallEndsAWriteThatNobodyTakes(t *testing.T) {
	conn, _ := pair(t)
	conn.SetWriteStall(20 * time.Millisecond)
	if n, err := conn.Write(make([]byte, 64<<20)); n == 0 || !DeadlinePassed(err) {
		t.Errorf("wrote %d bytes, with error %v", n, err)
	}
}

// writeUntilItFails has a write take what the kernel has to report.
func writeUntilItFails(conn *Conn) {
	for piece := make([]byte, 1024); ; {
		if _, err := conn.Write(piece); err != nil {
			return
		}
	}
}

// The reader either races the writer, or comes late to more than is read ahead.
func TestConn_ResetThatAWriteTookBreaksTheRead(t *testing.T) {
	for i := range 400 {
		conn, far := pair(t)
		late := i%2 == 0
		if late {
			_, _ = far.Write(make([]byte, 40<<10))
		}
		written := make(chan struct{})
		go func() {
			defer close(written)
			writeUntilItFails(conn)
		}()
		_ = far.SetLinger(0)
		far.Close()
		if late {
			<-written
		}
		for range 2 {
			if _, err := io.ReadAll(conn); err == nil {
				t.Fatalf("round %d: the stream ended cleanly", i)
			}
		}
		<-written
		conn.Close()
	}
}

func TestConn_EndBeforeAResetStaysClean(t *testing.T) {
	conn, far := pair(t)
	_, _ = far.Write([]byte("whole"))
	far.Close()
	writeUntilItFails(conn)
	if got, err := io.ReadAll(conn); err != nil || string(got) != "whole" {
		t.Errorf("got %q, %v", got, err)
	}
}
