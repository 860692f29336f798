package proxy

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"

	"kwise/balancer"
)

var errClosed = errors.New("the server is shutting down")

// Reload replaces the configuration, wholly or, with an error, not at all.
// Requests in flight and tunnels finish under the settings that they began
// with. Seeds, health, counters and pooled connections survive where their
// settings are unchanged. The listeners' addresses and Limits.MaxHeadBytes
// cannot change: the *OptionError then says that a restart is needed.
func (s *Server) Reload(o Options) error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	o = o.withDefaults()
	if err := o.check(); err != nil {
		return err
	}
	next, err := newSnapshot(o)
	if err != nil {
		return err
	}
	old := s.current.Load()
	if old != nil {
		if err := next.follow(old); err != nil {
			return err
		}
	}
	changes := s.discoverFirst(old, next)

	s.control.Lock()
	defer s.control.Unlock()
	if s.closing.Load() {
		return errClosed
	}
	for i := range changes {
		if err := changes[i].prepare(s.log); err != nil {
			return fromBalancer(err).at("Pools", i)
		}
	}
	var logFile *os.File
	if path := o.AccessLog.Path; path != "" {
		var err error
		if logFile, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640); err != nil {
			return invalid("%v", err).in("AccessLog", "Path")
		}
	}

	// Nothing below can fail.
	next.accessLog.queue = s.accessLines
	s.accessLines.redirect(logFile, o.AccessLog.Writer)
	for i := range changes {
		changes[i].commit()
	}
	s.current.Store(next)
	stopPools(old, next)
	if s.started {
		for _, p := range next.pools {
			p.start()
		}
	}
	s.conns.setLimit(o.Limits.MaxConnections)
	return nil
}

// stopPools ends old's lookups, and the pools that next does not have.
func stopPools(old, next *snapshot) {
	if old == nil {
		return
	}
	for _, p := range old.pools {
		p.stopLookups()
		if next.pool(p.Balancer.Name) == nil {
			p.close()
		}
	}
}

// poolChange takes one pool from the old configuration to the new.
type poolChange struct {
	*pool
	lookedUp  bool
	found     []endpoint
	lookupErr error

	planned        membership
	commitBalancer func() // nil for a new pool
}

// discoverFirst hands each pool its state, and makes the first lookup of each
// new Discovery, so that no pool starts out empty.
func (s *Server) discoverFirst(old, next *snapshot) []poolChange {
	changes := make([]poolChange, len(next.pools))
	var lookups sync.WaitGroup
	for i, p := range next.pools {
		c := &changes[i]
		c.pool = p
		before := old.pool(p.Balancer.Name)
		if before != nil {
			p.poolState = before.poolState
		} else {
			p.poolState = &poolState{server: s, counters: newPoolCounters()}
		}
		if c.lookedUp = before == nil || before.Discovery != p.Discovery; c.lookedUp && p.Discovery.Name != "" {
			s.control.Lock()
			last := p.discovered
			s.control.Unlock()
			lookups.Go(func() { c.found, c.lookupErr = p.lookUp(context.Background(), last) })
		}
	}
	lookups.Wait()
	return changes
}

func (c *poolChange) prepare(log *slog.Logger) (err error) {
	if !c.lookedUp {
		c.found = c.discovered
	}
	c.planned = c.plan(c.found)
	options := c.Balancer
	options.Backends, options.Logger = c.planned.members, log
	if c.balancer == nil {
		c.balancer, err = balancer.New(options)
	} else {
		c.commitBalancer, err = c.balancer.Prepare(options)
	}
	return err
}

func (c *poolChange) commit() {
	if c.commitBalancer != nil {
		c.commitBalancer()
	}
	c.install(c.planned.backends)
	if c.lookedUp {
		c.noteLookup(c.found, c.lookupErr)
	}
	c.Balancer.Pins = nil // the balancer has them in its table
}
