package proxy

import (
	"context"
	"crypto/tls"
	"slices"
	"time"

	"kwise/balancer"
)

// pool is a Pool under one configuration, with its defaults filled in.
type pool struct {
	Pool
	*poolState
	link         link
	tls          *tls.Config
	maxHeadBytes int
	stopLookups  context.CancelFunc
}

// poolState is what a pool keeps through reloads.
type poolState struct {
	server   *Server
	balancer *balancer.Pool
	counters *poolCounters
	budget   retryBudget
	faultLog faultLog

	// The rest is guarded by Server.control.
	backends   []*backend
	discovered []endpoint // the last good answer
	lookedUpAt time.Time
	stopUpkeep context.CancelFunc // of the balancer and the idle connections
}

// membership is a set of backends, ready to be installed.
type membership struct {
	backends []*backend
	members  []balancer.Backend
}

// plan returns the configured and the discovered backends, reusing the ones
// whose connections are still right. It changes nothing.
func (p *pool) plan(discovered []endpoint) membership {
	existing := make(map[string]*backend, len(p.backends))
	for _, b := range p.backends {
		existing[b.Name] = b
	}
	var m membership
	named := map[string]bool{}
	add := func(e endpoint) {
		if named[e.Name] {
			return
		}
		named[e.Name] = true
		old := existing[e.Name]
		b := old
		if old == nil || !old.serves(e, p.link) {
			b = newBackend(e, p)
		}
		if old != nil && old != b {
			b.probes.down = old.probes.down // as the balancer remembers it
		}
		m.backends = append(m.backends, b)
		m.members = append(m.members, balancer.Backend{Name: e.Name, Weight: e.Weight, Target: b})
	}
	for _, b := range p.Backends {
		add(endpoint{Backend: b})
	}
	for _, e := range discovered {
		e.TLS = p.Discovery.TLS
		add(e)
	}
	return m
}

// install follows the balancer's change to these backends.
func (p *poolState) install(backends []*backend) {
	staying := make(map[*backend]bool, len(backends))
	for _, b := range backends {
		staying[b] = true
	}
	for _, b := range p.backends {
		if !staying[b] {
			b.probes.halt()
			b.retire()
		}
	}
	p.backends = backends
}

// start begins the background work that is not running yet.
func (p *pool) start() {
	s := p.server
	if p.stopUpkeep == nil {
		var ctx context.Context
		ctx, p.stopUpkeep = context.WithCancel(context.Background())
		state := p.poolState
		s.background.Go(func() { state.balancer.Run(ctx) })
		s.background.Go(func() { repeat(ctx, sweepInterval, sweepInterval, state.sweep) })
	}
	p.startProbes()
	if interval := p.Discovery.Interval; p.Discovery.Name != "" {
		var ctx context.Context
		ctx, p.stopLookups = context.WithCancel(context.Background())
		first := time.Until(p.lookedUpAt.Add(interval))
		s.background.Go(func() { repeat(ctx, first, interval, func() { p.discover(ctx) }) })
	}
}

// close ends a pool that no configuration has any more.
func (p *pool) close() {
	if p.stopUpkeep != nil {
		p.stopUpkeep()
	}
	p.install(nil)
}

func (p *poolState) sweep() {
	p.server.control.Lock()
	backends := slices.Clone(p.backends)
	p.server.control.Unlock()
	for _, b := range backends {
		b.idle.sweep(b.link.IdleTimeout)
	}
}

// repeat does work after first, and then with pauses of interval, until ctx ends.
func repeat(ctx context.Context, first, interval time.Duration, work func()) {
	timer := time.NewTimer(first)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
			work()
			timer.Reset(interval)
		case <-ctx.Done():
			return
		}
	}
}
