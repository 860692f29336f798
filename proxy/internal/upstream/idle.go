package upstream

import (
	"sync"
	"time"
)

// sweepInterval is how often idle connections are checked for age and closure.
const sweepInterval = time.Second

// idleConns holds a backend's unused connections. The newest is taken first, so
// that a surplus grows old and is closed.
type idleConns struct {
	mu     sync.Mutex
	newest *http1Conn // heads a list through their older fields
	room   int
	closed bool
}

// take returns a usable connection, on which nothing has arrived, or nil. With
// askKernel it does not rely on the poller for that, unless the connection is warm.
func (l *idleConns) take(askKernel bool) *http1Conn {
	for {
		l.mu.Lock()
		c := l.newest
		if c == nil {
			l.mu.Unlock()
			return nil
		}
		l.unlink(&l.newest)
		l.mu.Unlock()

		if askKernel && !c.warm() {
			c.Stream.Conn.Nudge()
		}
		if c.usable() {
			return c
		}
		c.Abort()
	}
}

func (l *idleConns) put(c *http1Conn) {
	c.sweeps = 0
	l.mu.Lock()
	kept := l.room > 0 && !l.closed
	if kept {
		c.older, l.newest = l.newest, c
		l.room--
	}
	l.mu.Unlock()
	if !kept {
		c.Abort()
	}
}

func (l *idleConns) unlink(place **http1Conn) {
	c := *place
	*place, c.older = c.older, nil
	l.room++
}

// sweep closes the connections that are unusable, or will have been idle for
// longer than timeout by the next sweep.
func (l *idleConns) sweep(timeout time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for place := &l.newest; *place != nil; {
		c := *place
		if c.sweeps++; time.Duration(c.sweeps)*sweepInterval < timeout && c.usable() {
			place = &c.older
			continue
		}
		l.unlink(place)
		c.Abort()
	}
}

// close closes every connection, now and when it is put back.
func (l *idleConns) close() {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	l.sweep(0)
}
