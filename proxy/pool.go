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

	// stop ends the probes, lookups and sweeps of this configuration.
	stop context.CancelFunc
}

// poolState is what a pool keeps through reloads.
type poolState struct {
	server   *Server
	balancer *balancer.Pool
	counters *poolCounters
	budget   retryBudget
	faultLog faultLog

	// The rest is guarded by Server.control.
	backends     []*backend
	discovered   []endpoint // the last good answer
	stopBalancer context.CancelFunc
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

// start begins the background work of this configuration.
func (p *pool) start() {
	s := p.server
	if p.stopBalancer == nil {
		var ctx context.Context
		ctx, p.stopBalancer = context.WithCancel(context.Background())
		s.background.Go(func() { p.balancer.Run(ctx) })
	}
	var ctx context.Context
	ctx, p.stop = context.WithCancel(context.Background())
	for _, b := range p.backends {
		b.probes.halt()
	}
	p.startProbes(ctx)
	s.background.Go(func() { every(ctx, sweepInterval, p.sweep) })
	if p.Discovery.Name != "" {
		s.background.Go(func() { every(ctx, p.Discovery.Interval, func() { p.discover(ctx) }) })
	}
}

// close ends a pool that no configuration has any more.
func (p *pool) close() {
	if p.stopBalancer != nil {
		p.stopBalancer()
	}
	p.install(nil)
}

func (p *pool) sweep() {
	p.server.control.Lock()
	backends := slices.Clone(p.backends)
	p.server.control.Unlock()
	for _, b := range backends {
		b.idle.sweep(b.link.IdleTimeout)
	}
}

func every(ctx context.Context, interval time.Duration, work func()) {
	for sleep(ctx, interval) {
		work()
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
