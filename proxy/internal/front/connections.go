package front

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/sock"
)

// farewell is how long requests cut off by a shutdown get to say so.
const farewell = 100 * time.Millisecond

// connection is an accepted client connection, as a shutdown sees it.
type connection struct {
	conn    *sock.Conn
	peer    route.Peer
	serial  uint64 // spreads connections over the workers and the counters
	account memory.Account

	mu       sync.Mutex
	draining bool
	cutting  bool
	drain    func()        // asks for an end once nothing is in flight
	cut      func()        // stops what is in flight, and what begins later
	client   memory.Client // nil until the protocol is known
}

// onShutdown sets what the protocol in use does at a shutdown. Neither function
// may block.
func (c *connection) onShutdown(drain, cut func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.drain, c.cut = drain, cut; c.draining {
		drain()
	}
	if c.cutting {
		cut()
	}
}

func (c *connection) beginDrain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.draining = true; c.drain != nil {
		c.drain()
	}
}

func (c *connection) cutShort() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cutting = true; c.cut != nil {
		c.cut()
	}
}

// connections is the set of open client connections.
type connections struct {
	mu      sync.Mutex
	changed sync.Cond
	open    map[*connection]struct{}
	limit   int
	closing bool // the listeners are closed, so the limit no longer matters
}

func (cs *connections) init() {
	cs.changed.L = &cs.mu
	cs.open = map[*connection]struct{}{}
}

func (cs *connections) setLimit(limit int) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.limit = limit
	cs.changed.Broadcast()
}

// add waits for room, which holds up the listener behind c, calling full first
// if it has to.
func (cs *connections) add(c *connection, full func()) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if len(cs.open) >= cs.limit {
		cs.mu.Unlock()
		full()
		cs.mu.Lock()
	}
	for len(cs.open) >= cs.limit && !cs.closing {
		cs.changed.Wait()
	}
	cs.open[c] = struct{}{}
}

// admitWaiting lets in the connections that have been accepted and wait for room.
func (cs *connections) admitWaiting() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.closing = true
	cs.changed.Broadcast()
}

func (cs *connections) remove(c *connection) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	delete(cs.open, c)
	cs.changed.Broadcast()
}

func (cs *connections) count() int {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return len(cs.open)
}

func (cs *connections) all() []*connection {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return slices.Collect(maps.Keys(cs.open))
}

// drain returns once every connection has ended, with the number of those that
// had to be closed because ctx ended first. No add may follow it.
func (cs *connections) drain(ctx context.Context) (cut int) {
	for _, c := range cs.all() {
		c.beginDrain()
	}

	open := cs.awaitEmpty(ctx)
	for _, c := range open {
		c.cutShort()
	}
	brief, cancel := context.WithTimeout(context.Background(), farewell)
	defer cancel()
	for _, c := range cs.awaitEmpty(brief) {
		_ = c.conn.Close()
	}
	cs.awaitEmpty(context.Background())
	return len(open)
}

// awaitEmpty returns the connections that are still open when ctx ends.
func (cs *connections) awaitEmpty(ctx context.Context) []*connection {
	defer context.AfterFunc(ctx, func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		cs.changed.Broadcast()
	})()
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for len(cs.open) > 0 && ctx.Err() == nil {
		cs.changed.Wait()
	}
	return slices.Collect(maps.Keys(cs.open))
}
