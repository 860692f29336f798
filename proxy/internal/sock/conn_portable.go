//go:build !linux || portable

package sock

import (
	"net"
	"sync"
	"time"
)

// readAhead is how much the reading goroutine takes before anybody asks.
const readAhead = 16 << 10

type system struct {
	tcp *net.TCPConn

	mu      sync.Mutex
	taken   sync.Cond
	arrived []byte
	err     error // what ended the stream, behind arrived
}

// Init has nothing to prepare on this system.
func Init() error { return nil }

// Splice always leaves the copying to its caller on this system.
func Splice(_, _ *Conn, _ int64, _ func()) (moved int, readErr, writeErr error) { return 0, nil, nil }

func (c *Conn) open(tcp *net.TCPConn) error {
	c.tcp = tcp
	c.taken.L = &c.mu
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

		n, err := c.tcp.Read(buf[held:])
		if c.closed.Load() {
			return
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
	if reset {
		_ = c.tcp.SetLinger(0)
	}
	c.mu.Lock()
	c.taken.Signal()
	c.mu.Unlock()
	return c.tcp.Close()
}

// Write implements net.Conn.
func (c *Conn) Write(p []byte) (int, error) { return c.tcp.Write(p) }

// CloseWrite sends the end of the stream and keeps the other direction open.
func (c *Conn) CloseWrite() error { return c.tcp.CloseWrite() }

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.tcp.SetWriteDeadline(t) }
