// Package balancer maps request keys to an ordered list of backends, and reports
// how evenly it did so, what is wrong with a pool, and what to do about it.
//
// A key's home follows from a secret, the pool's name, the wall clock and the
// backends' names and weights, so replicas that share those agree without
// talking. That mapping is a format: the same on every CPU and in every release.
// Health, draining, slow start, limits on load and retries may divert a request to
// a later backend in its key's order, but never change the home. A pin or a session
// stands in for the hash.
//
// The package sends nothing and probes nothing: its caller forwards requests,
// and tells the [Pool] which backends are healthy.
package balancer

import (
	"bytes"
	"cmp"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kwise/stats"
)

// Pool spreads keys over a set of backends. It is safe for concurrent use.
type Pool struct {
	state atomic.Pointer[state]
	name  string
	now   func() time.Time
	log   *slog.Logger

	// health starts at 1, and rises after every change of a member's status.
	health atomic.Uint64

	// Requests write to these, so they keep off the cache line of state.
	_               [64]byte
	inFlight        atomic.Int64  // counted only under a load cap
	availableWeight atomic.Uint64 // the bits of a float64
	diverted        [causes]atomic.Uint64
	starved         atomic.Uint64 // attempts, since the monitor last looked

	queue   queue
	buckets buckets

	// dealing is held to place a keyless request other than at random.
	dealing    sync.Mutex
	candidates []int // room for that

	// mu orders changes of the state and of members' health. It is never held
	// for long, since a request takes it at the end of a window.
	mu         sync.Mutex
	ended      []ended
	ordered    *order // by ReseedTo, and not yet due
	plan       plan
	awaited    []DrainMark // restored, and waiting for members that are yet to be found
	incomplete bool        // see SetIncomplete
	raised     []Finding
	prober     func(name string) // see SetProber

	// slow is held to evaluate windows and to search, and is taken before mu.
	slow    sync.Mutex
	history history
	reseeds map[string]uint64
	recent  recent
	breach  breach
	monitor monitor
}

// New returns a pool whose backends are all healthy. Its error is an
// *OptionError. It starts no goroutine: call Run.
func New(o Options) (*Pool, error) {
	r, err := newRouting(o, nil)
	if err != nil {
		return nil, err
	}
	p := &Pool{
		name: o.Name, now: o.Now,
		log:     cmp.Or(o.Logger, slog.New(slog.DiscardHandler)).With("pool", o.Name),
		reseeds: map[string]uint64{bySchedule: 0, byHand: 0, byBreach: 0, byReload: 0},
		monitor: monitor{status: StatusOK},
	}
	if p.now == nil {
		p.now = time.Now
	}
	p.health.Store(1)
	now := p.now().UnixNano()
	s := state{routing: r, sessions: newSessions(r), sketcher: r.settings.newSketcher()}
	s.members, _ = enrol(nil, r.layout, o.Backends)
	s.enter(r.settings.schedule.at(now), plan{})
	s.open(now, &p.buckets)
	p.weigh(p.publish(s))
	p.warnIfLocal(&settings{}, r.settings)
	return p, nil
}

// Name returns the pool's name.
func (p *Pool) Name() string { return p.name }

// Fingerprint names a key without revealing it. It depends on the secret and the
// pool's name alone, so it is the same across reseeds and replicas. Reports print
// it as 16 hexadecimal digits. It does not allocate.
func (p *Pool) Fingerprint(key []byte) uint64 { return p.state.Load().sketcher.Fingerprint(key) }

// Prepare checks new options, and returns a function that applies them and
// cannot fail. Until that is called, nothing changes.
//
// The draw and the history survive, and so do the counters and health of every
// backend whose name stays. A backend that is new joins as SetProber describes.
// The window is cut only if the backends, the mapping
// or a statistics setting changed. A new secret, family, independence or placement
// moves keys at once; a new schedule rolls over like any reseed.
func (p *Pool) Prepare(o Options) (commit func(), err error) {
	if o.Name != p.name {
		return nil, invalid("Name", "pool %q cannot be renamed to %q", p.name, o.Name)
	}
	r, err := newRouting(o, p.state.Load().settings.pins)
	if err != nil {
		return nil, err
	}
	backends := append([]Backend(nil), o.Backends...)
	return func() {
		var old *settings
		p.change(func(s *state, now int64) {
			old = s.settings
			p.reroute(s, r, backends, now)
		})
		p.warnIfLocal(old, r.settings)
	}, nil
}

// SetBackends replaces the backends, as Prepare would with no other change. Its
// error is an *OptionError, and then nothing has changed.
func (p *Pool) SetBackends(backends []Backend) error {
	layout, err := newLayout(backends)
	if err != nil {
		return err
	}
	p.change(func(s *state, now int64) {
		p.reroute(s, routing{layout: layout, pins: s.settings.pins.bind(layout), settings: s.settings}, backends, now)
	})
	return nil
}

// reroute moves the pool to new settings and backends. It needs p.mu.
func (p *Pool) reroute(s *state, r routing, backends []Backend, now int64) {
	old, c := s.settings, r.settings
	next, last := *s, ended{end: now}
	next.routing, next.sessions = r, newSessions(r)
	var left []*Member
	targets := s.targets()
	next.members, left = enrol(s.members, r.layout, backends)
	p.welcome(s, &next, targets)
	p.drainAwaited(&next)

	if !r.layout.same(s.layout) {
		last.by = stats.CutBackends
	}
	if !c.sameWindows(old) {
		last.by = stats.CutReload
	}
	if !c.sameSeeds(old) {
		next.sketcher, next.seeds = c.newSketcher(), nil
		for _, l := range s.seeds {
			l.seed = c.newSeed(l.epoch, l.draw)
			next.seeds = append(next.seeds, l)
		}
		last.by, last.why = stats.CutReload, byReload
	}
	if c.Every != old.Every || c.Cron != old.Cron {
		if next.epoch = c.schedule.at(now); next.epoch.number != s.epoch.number {
			next.take(choice{candidates: 1, fresh: 1}, now)
			last.by, last.why = stats.CutReload, byReload
		}
	}

	if last.by == "" {
		p.weigh(p.publish(next))
	} else {
		p.weigh(p.cut(next, last, now))
	}
	for _, m := range left {
		p.edit(m, func(st *status) { st.removed = true })
	}
}

func (c *settings) sameSeeds(other *settings) bool {
	return bytes.Equal(c.Secret, other.Secret) && c.Family == other.Family &&
		c.Independence == other.Independence && c.Placement == other.Placement
}

func (c *settings) sameWindows(other *settings) bool {
	return c.Window == other.Window && c.Risk == other.Risk && c.ShowKeys == other.ShowKeys &&
		(c.Candidates > 1) == (other.Candidates > 1) && c.pins == other.pins &&
		c.MaxImbalance == other.MaxImbalance && c.ImbalanceBurst == other.ImbalanceBurst &&
		slices.Equal(c.Caller.Keys, other.Caller.Keys) && c.Caller.TrustedProxies == other.Caller.TrustedProxies
}

func (p *Pool) warnIfLocal(old, c *settings) {
	if c.Candidates > 1 && old.Candidates <= 1 {
		p.log.Warn("searched reseeds decide from local traffic, so replicas will route differently", "candidates", c.Candidates)
	}
	if c.OnBreach && !old.OnBreach {
		p.log.Warn("reseeds on breach decide from local traffic, so replicas will route differently", "cooldown", c.Cooldown)
	}
}
