package upstream

import (
	"context"
	"log/slog"
	"sync"

	"kwise/balancer"
	"kwise/proxy/internal/discovery"
)

// Change takes a pool from one configuration to the next, in steps: Discover,
// Prepare, and then Commit or Abandon. Only Prepare can fail.
type Change struct {
	next, before *Pool

	lookedUp  bool
	found     discovery.Answer
	lookupErr error

	planned        membership
	commitBalancer func() // nil for a new pool
}

// NewChange starts on the successor of before, which is nil for a new pool. The
// pool's goroutines will be counted in background.
func NewChange(before *Pool, s Settings, log *slog.Logger, background *sync.WaitGroup) *Change {
	next := &Pool{settings: s, stopLookups: func() {}}
	if before != nil {
		next.poolState = before.poolState
	} else {
		next.poolState = &poolState{log: log, background: background}
	}
	return &Change{next: next, before: before, lookedUp: before == nil || before.settings.Discovery != s.Discovery}
}

// Discover makes the first lookup of a new Discovery, so that the pool does not
// start out empty.
func (c *Change) Discover() {
	if c.lookedUp && c.next.settings.Discovery.Name != "" {
		c.found, c.lookupErr = c.next.lookUp(context.Background())
	}
}

// Prepare returns the balancer's objection, if it has one. Otherwise the pool's
// members and their health stay as they are until Commit or Abandon.
func (c *Change) Prepare() (err error) {
	p := c.next
	p.mu.Lock()
	if !c.lookedUp {
		c.found = p.discovered
	}
	c.planned = p.plan(c.found)
	options := p.settings.Balancer
	options.Backends, options.Logger = c.planned.members, p.log
	if p.balancer == nil {
		p.balancer, err = balancer.New(options)
	} else {
		c.commitBalancer, err = p.balancer.Prepare(options)
	}
	if err != nil {
		c.Abandon()
	}
	return err
}

// Abandon leaves the pool as it was.
func (c *Change) Abandon() { c.next.mu.Unlock() }

// Commit returns the pool under its new settings, for the caller to Start.
func (c *Change) Commit() *Pool {
	p := c.next
	defer p.mu.Unlock()
	p.running = nil
	if p.settings.Health.Probe == noProbe {
		p.balancer.SetProber(nil)
	} else {
		p.balancer.SetProber(p.probeAfresh)
	}
	if c.before != nil {
		c.before.stopLookups()
		c.commitBalancer()
	}
	p.install(c.planned.backends)
	if c.lookedUp {
		p.noteLookup(c.found, c.lookupErr)
	}
	p.settings.Balancer.Pins = nil // the balancer has them in its table
	return p
}
