package proxy

import (
	"slices"
	"sync"
	"time"
)

// sweepInterval is how often idle connections are checked for age and closure.
const sweepInterval = time.Second

// idleConns holds a backend's unused connections. The newest is taken first, so
// that a surplus grows old and is closed.
type idleConns struct {
	mu    sync.Mutex
	conns []*backendConn
	limit int
}

// take returns a connection on which nothing has arrived, or nil. With
// askKernel it does not rely on the poller for that.
func (l *idleConns) take(askKernel bool) *backendConn {
	for {
		l.mu.Lock()
		last := len(l.conns) - 1
		if last < 0 {
			l.mu.Unlock()
			return nil
		}
		c := l.conns[last]
		l.conns[last], l.conns = nil, l.conns[:last]
		l.mu.Unlock()

		if askKernel {
			c.stream.Conn.Nudge()
		}
		if c.quiet() {
			return c
		}
		c.abort()
	}
}

func (l *idleConns) put(c *backendConn) {
	c.sweeps = 0
	l.mu.Lock()
	room := len(l.conns) < l.limit
	if room {
		l.conns = append(l.conns, c)
	}
	l.mu.Unlock()
	if !room {
		c.abort()
	}
}

// sweep closes the connections that are unusable, or will have been idle for
// longer than timeout by the next sweep.
func (l *idleConns) sweep(timeout time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns = slices.DeleteFunc(l.conns, func(c *backendConn) bool {
		c.sweeps++
		spent := time.Duration(c.sweeps)*sweepInterval >= timeout || !c.quiet()
		if spent {
			c.abort()
		}
		return spent
	})
}

// close closes every connection, now and when it is put back.
func (l *idleConns) close() {
	l.mu.Lock()
	l.limit = 0
	l.mu.Unlock()
	l.sweep(0)
}
