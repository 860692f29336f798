package front

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/sock"
)

// farewell is how long requests cut off by a shutdown get to say so.
const farewell = 100 * time.Millisecond

// connection is an accepted client connection, as a shutdown and the limits see it.
type connection struct {
	server   *Server
	listener int // an index of Config.Listeners
	conn     *sock.Conn
	peer     route.Peer
	serial   uint64 // spreads connections over the workers and the counters
	account  memory.Account

	// What it holds.
	requests, backends atomic.Int32
	used, revoked      atomic.Bool
	caller             atomic.Pointer[forward.Caller] // nil unless it speaks HTTP/1

	// Guarded by connections.mu.
	addr         netip.Addr // of the peer
	queued, gone bool
	counted      int // descriptors, in connections.census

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
	start func(*connection) // serves one that has been queued

	mu      sync.Mutex
	changed sync.Cond
	open    map[*connection]struct{}
	queue   []*connection // accepted, and waiting for room under the limit
	census  *census       // nil unless something has been short of late
	limit   int
	closing bool // the listeners are closed, so the limit no longer matters

	leaving      *connection // shed with many backend connections, and yet to end
	leavingSince time.Time
}

func (cs *connections) init(start func(*connection)) {
	cs.start = start
	cs.changed.L = &cs.mu
	cs.open = map[*connection]struct{}{}
}

// atLimit needs cs.mu.
func (cs *connections) atLimit() bool { return len(cs.open) >= cs.limit && !cs.closing }

// add needs cs.mu.
func (cs *connections) add(c *connection) {
	cs.open[c] = struct{}{}
	cs.amendCensus(c)
}

// enqueue needs cs.mu.
func (cs *connections) enqueue(c *connection) {
	c.queued, cs.queue = true, append(cs.queue, c)
	cs.amendCensus(c)
}

// amendCensus adds a new connection to the census, or drops one that has expired.
func (cs *connections) amendCensus(c *connection) {
	switch {
	case cs.census == nil:
	case time.Now().Before(cs.census.expires):
		cs.census.add(c)
	default:
		cs.census = nil
	}
}

// change makes a change that may leave room, and starts the queued connections that fit.
func (cs *connections) change(edit func()) {
	var admitted []*connection
	cs.mu.Lock()
	edit()
	for len(cs.queue) > 0 && !cs.atLimit() {
		c := cs.queue[0]
		cs.queue[0], cs.queue = nil, cs.queue[1:]
		c.queued, cs.open[c] = false, struct{}{}
		admitted = append(admitted, c)
	}
	if len(cs.open) == 0 {
		cs.census = nil
	}
	cs.changed.Broadcast()
	cs.mu.Unlock()
	for _, c := range admitted {
		cs.start(c)
	}
}

func (cs *connections) setLimit(limit int) { cs.change(func() { cs.limit = limit }) }

// admitWaiting lets in the connections that have been accepted and wait for room.
func (cs *connections) admitWaiting() { cs.change(func() { cs.closing = true }) }

func (cs *connections) remove(c *connection) {
	cs.change(func() {
		delete(cs.open, c)
		cs.strikeOff(c)
		if cs.leaving == c {
			cs.leaving = nil
		}
	})
}

// strikeOff takes c out of the census's counts. It needs cs.mu.
func (cs *connections) strikeOff(c *connection) {
	c.gone = true
	if cs.census != nil {
		cs.census.recount(c)
	}
}

// setAddr makes c the connection of the client that its PROXY header names.
func (cs *connections) setAddr(c *connection, addr netip.Addr) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.census != nil {
		cs.census.count(c, 0)
	}
	c.addr = addr
	cs.amendCensus(c)
}

// freeing reports whether a shed connection is about to free many backend connections.
// It needs cs.mu.
func (cs *connections) freeing() bool {
	return cs.leaving != nil && time.Since(cs.leavingSince) < roomWait
}

// shed closes c at once, and stops its requests. It needs cs.mu.
func (cs *connections) shed(c *connection) {
	cs.strikeOff(c)
	c.revoked.Store(true)
	if c.backends.Load() >= largeHolding {
		cs.leaving, cs.leavingSince = c, time.Now()
	}
	_ = c.conn.Close()
	if c.queued {
		cs.queue = slices.DeleteFunc(cs.queue, func(other *connection) bool { return other == c })
	}
	// HTTP/2 is always reading, and finds out by itself.
	if caller := c.caller.Load(); caller != nil {
		caller.Left()
	}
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
