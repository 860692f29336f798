package upstream

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/alarm"
	"kwise/proxy/internal/discovery"
)

// MaxBackends bounds a pool's members.
const MaxBackends = 4096

// Pool is a set of backends under one configuration. A Change makes one.
type Pool struct {
	*poolState
	settings    Settings
	stopLookups context.CancelFunc // guarded by mu
}

// poolState is what a pool keeps through reloads.
type poolState struct {
	balancer *balancer.Pool
	doubts   atomic.Pointer[doubts] // nil while no backend is a suspect
	budget   retryBudget
	backends atomic.Pointer[[]*Backend] // replaced under mu

	log        *slog.Logger
	background *sync.WaitGroup

	ejections, discoveryFailures atomic.Uint64
	discoveryFailing             atomic.Bool

	// mu guards the rest, and the backends' probes. Requests never take it.
	mu         sync.Mutex
	discovered discovery.Answer // the last good one
	foundFor   string           // the name that it is for, which after a reload may be an old one
	lookedUpAt time.Time
	running    *Pool              // the one whose settings probes follow; nil before its Start
	stopUpkeep context.CancelFunc // of the balancer and the idle connections
}

// Name returns the pool's name.
func (p *Pool) Name() string { return p.settings.Balancer.Name }

// Balancer returns the pool's balancer, whose members' targets are its Backends.
func (p *Pool) Balancer() *balancer.Pool { return p.balancer }

// Pick has the balancer place a request, which earns the pool its share of a retry.
func (p *Pool) Pick(pick *balancer.Pick, key, session []byte, now time.Time) {
	p.balancer.Resume(pick, key, session, now)
	p.budget.earn(p.settings.Retry.Budget)
}

// MaxAttempts returns the number of backends that one request may try.
func (p *Pool) MaxAttempts() int { return p.settings.Retry.Attempts }

// RetriesStatus reports whether a response with this status is worth a retry.
func (p *Pool) RetriesStatus(status int) bool {
	return slices.Contains(p.settings.Retry.Statuses, status)
}

// SpendRetry reports whether the budget allows a request to be sent again.
func (p *Pool) SpendRetry() bool { return p.budget.spend() }

// Empty reports whether the pool has no members, healthy or not.
func (p *Pool) Empty() bool { return len(p.roster()) == 0 }

// roster returns the pool's backends, in a slice that never changes.
func (p *poolState) roster() []*Backend {
	if backends := p.backends.Load(); backends != nil {
		return *backends
	}
	return nil
}

// Counts is what has happened to a pool's members.
type Counts struct {
	Ejections, DiscoveryFailures uint64
	Discovery, DiscoveryFailing  bool
}

// Counts returns the current counts.
func (p *Pool) Counts() Counts {
	c := Counts{p.ejections.Load(), p.discoveryFailures.Load(), p.settings.Discovery.Name != "", p.discoveryFailing.Load()}
	for _, h := range p.hosts() {
		c.Discovery, c.DiscoveryFailing = true, c.DiscoveryFailing || h.state.Load().err != nil
	}
	return c
}

// membership is a set of backends, ready to be installed.
type membership struct {
	backends []*Backend
	members  []balancer.Backend
}

// plan returns the configured and the discovered backends, reusing the ones
// whose connections are still right. It changes nothing.
func (p *Pool) plan(discovered discovery.Answer) membership {
	existing := make(map[string]*Backend, len(p.roster()))
	for _, b := range p.roster() {
		existing[b.Name] = b
	}
	var m membership
	named, hosts := map[string]bool{}, p.hosts()
	add := func(e Endpoint) {
		if named[e.Name] {
			return
		}
		named[e.Name] = true
		old := existing[e.Name]
		b := old
		if old == nil || !old.serves(e, p.settings.Link) {
			b = newBackend(e, &p.settings)
			if name := hostOf(e.Address); name != "" {
				if hosts[name] == nil {
					hosts[name] = newHost(name)
				}
				b.host = hosts[name]
			}
		}
		switch probes := p.settings.Health.Probe != noProbe; {
		case old == b:
		case probes && (old == nil || old.Address != e.Address):
			b.probes.unproven = true // the balancer has it join
		case old != nil:
			b.probes.down, b.probes.unproven = old.probes.down, old.probes.unproven // as the balancer remembers it
		}
		m.backends = append(m.backends, b)
		m.members = append(m.members, balancer.Backend{Name: e.Name, Weight: e.Weight, Standby: e.Standby, MaxRequests: e.MaxRequests, Target: b})
	}
	for _, b := range p.settings.Backends {
		add(b)
	}
	for _, t := range discovered.Targets {
		add(Endpoint{
			Name: t.Name, Address: t.Address, TLS: p.settings.Discovery.TLS, serverName: t.ServerName,
			Role: Role{Weight: t.Weight, Standby: t.Standby, MaxRequests: p.settings.Discovery.MaxRequests},
		})
	}
	return m
}

// install follows the balancer's change to these backends.
func (p *poolState) install(backends []*Backend) {
	staying := make(map[*Backend]bool, len(backends))
	for _, b := range backends {
		staying[b] = true
	}
	for _, b := range p.roster() {
		if !staying[b] {
			b.probes.halt()
			b.retire()
		}
	}
	p.backends.Store(&backends)
}

// Start begins the background work that is not running yet.
func (p *Pool) Start() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopUpkeep == nil {
		var ctx context.Context
		ctx, p.stopUpkeep = context.WithCancel(context.Background())
		state := p.poolState
		p.background.Go(func() { state.balancer.Run(ctx) })
		p.background.Go(func() { alarm.Repeat(ctx, sweepInterval, sweepInterval, state.sweep) })
	}
	p.running = p
	p.startProbes()
	var ctx context.Context
	ctx, p.stopLookups = context.WithCancel(context.Background())
	p.reportHosts()
	slots := make(chan struct{}, maxHostLookups)
	for _, h := range p.hosts() {
		p.background.Go(func() { p.follow(ctx, h, slots) })
	}
	if interval := p.settings.Discovery.Interval; p.settings.Discovery.Name != "" {
		first := time.Until(p.lookedUpAt.Add(interval))
		p.background.Go(func() { alarm.Repeat(ctx, first, interval, func() { p.discover(ctx) }) })
	}
}

// Close ends a pool that no configuration has any more.
func (p *Pool) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stopLookups()
	if p.stopUpkeep != nil {
		p.stopUpkeep()
	}
	p.running = nil
	p.install(nil)
}

func (p *poolState) sweep() {
	for _, b := range p.roster() {
		b.sweep()
	}
	p.closeDoubts()
}
