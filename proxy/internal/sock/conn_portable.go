//go:build !linux || portable

package sock

import (
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"
)

// readAhead is how much the reading goroutine takes before anybody asks.
const readAhead = 16 << 10

// Listener accepts Conns, for one goroutine at a time.
type Listener struct{ *net.TCPListener }

// Listen takes over the accepting and the closing of tcp.
func Listen(tcp *net.TCPListener) (*Listener, error) { return &Listener{tcp}, nil }

// Next waits for a connection. After Close it returns net.ErrClosed.
func (l *Listener) Next() (*Conn, error) {
	conn, err := l.Accept()
	if err != nil {
		return nil, err
	}
	return Adopt(conn)
}

// halfCloser is a TCP or Unix connection.
type halfCloser interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

type system struct {
	conn halfCloser

	mu      sync.Mutex
	taken   sync.Cond
	arrived []byte
	err     error // what ended the stream, behind arrived

	writing sync.Mutex // held by a write, until it has set broken
	broken  error      // a write's error that the reader may not be told of
}

// Init has nothing to prepare on this system.
func Init() error { return nil }

// Splice always leaves the copying to its caller on this system.
func Splice(_, _ *Conn, _ int64, _ func()) (moved int, readErr, writeErr error) { return 0, nil, nil }

func (c *Conn) open(conn net.Conn) error {
	c.conn = conn.(halfCloser)
	c.readable.init()
	c.taken.L = &c.mu
	descriptors.Add(1)
	go c.pump()
	return nil
}

// pump reads on behind unread bytes, to find the end of the stream there.
func (c *Conn) pump() {
	buf := make([]byte, readAhead)
	for {
		c.mu.Lock()
		for len(c.arrived) == len(buf) && !c.closed.Load() {
			c.taken.Wait()
		}
		held := copy(buf, c.arrived)
		c.arrived = buf[:held]
		c.mu.Unlock()

		n, err := c.conn.Read(buf[held:])
		if c.closed.Load() {
			return
		}
		if errors.Is(err, io.EOF) {
			err = c.end()
		}
		c.mu.Lock()
		c.arrived, c.err = buf[held-len(c.arrived):held+n], err
		c.readable.signal()
		c.mu.Unlock()
		if err != nil {
			c.hangUp()
			return
		}
	}
}

// end returns what the end of the stream means: io.EOF, or the error that broke it. A
// system may report a reset to one call only, and that may have been a write.
func (c *Conn) end() error {
	connected := true
	if raw, err := c.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { connected = hasPeer(syscall.Getpeername, fd) })
	}
	if connected {
		return io.EOF
	}
	c.writing.Lock() // with no peer, no write waits
	defer c.writing.Unlock()
	if c.broken != nil {
		return c.broken
	}
	return io.EOF
}

// hasPeer takes the system's call, whose type of descriptor differs on Windows.
func hasPeer[FD ~int | ~uintptr](getpeername func(FD) (syscall.Sockaddr, error), fd uintptr) bool {
	_, err := getpeername(FD(fd))
	return err == nil
}

func (c *Conn) receive(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := copy(p, c.arrived)
	c.arrived = c.arrived[n:]
	c.taken.Signal()
	if len(c.arrived) > 0 || c.err != nil || c.closed.Load() {
		c.readable.ready.Store(true)
	}
	switch {
	case c.closed.Load():
		return 0, net.ErrClosed
	case n > 0:
		return n, nil
	case c.err != nil:
		return 0, c.err
	}
	return 0, ErrWouldBlock
}

func (c *Conn) release(reset bool) error {
	if tcp, ok := c.conn.(*net.TCPConn); ok && reset {
		_ = tcp.SetLinger(0)
	}
	c.mu.Lock()
	c.taken.Signal()
	c.mu.Unlock()
	return c.conn.Close()
}

func (c *Conn) send(p []byte) (written int, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	for {
		if c.writeStall > 0 {
			_ = c.conn.SetWriteDeadline(time.Now().Add(c.writeStall))
		}
		n, err := c.conn.Write(p[written:])
		c.written.Add(int64(n))
		// EPIPE says that the peer had ended its stream first, or that the error is spent.
		if err != nil && !DeadlinePassed(err) && !errors.Is(err, syscall.EPIPE) {
			c.broken = err
		}
		if written += n; c.writeStall == 0 || n == 0 || !DeadlinePassed(err) {
			return written, err
		}
	}
}

// CloseWrite sends the end of the stream and keeps the other direction open.
func (c *Conn) CloseWrite() error { return c.conn.CloseWrite() }

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.conn.SetWriteDeadline(t) }
