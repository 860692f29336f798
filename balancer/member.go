package balancer

import (
	"fmt"
	"math"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"kwise/stats"
)

// Member is a backend in a pool. It stays the same value for as long as its name
// stays in the pool.
type Member struct {
	// What every request reads fills the first cache line.
	status  atomic.Pointer[status] // nil while it is simply up
	target  atomic.Pointer[fmt.Stringer]
	stripes []memberStripe
	name    string
	limit   atomic.Int64 // on its requests in flight, or 0

	// capped counts the requests in flight under a load cap, which needs them
	// in one place. The others are in the stripes.
	capped atomic.Int64

	credit float64 // towards its next turn; guarded by Pool.dealing
	bucket

	// These are guarded by Pool.slow. The totals cover the evaluated windows.
	hashedTotal, pinnedTotal   uint64
	stickyTotal, unhashedTotal uint64
	servedReported             uint64
	outcomesTotal              stats.Outcomes
	activity                   activity
	vitals                     vitals
}

// Name returns the backend's name.
func (m *Member) Name() string { return m.name }

// Target returns the Target that the backend was last given, which may be nil.
func (m *Member) Target() fmt.Stringer { return *m.target.Load() }

// Healthy reports whether the backend is neither down nor ejected. It may be draining.
func (m *Member) Healthy() bool {
	st := m.status.Load()
	return st == nil || !st.down && !st.ejected
}

// Available reports whether the backend is in service: healthy, and neither draining
// nor joining. It may be a backup, or in slow start.
func (m *Member) Available() bool { return m.status.Load().available() }

// Members returns the pool's backends, sorted by name.
func (p *Pool) Members() []*Member { return slices.Clone(p.state.Load().members) }

// InFlight returns the number of picks that hold this backend.
func (m *Member) InFlight() int {
	n := m.capped.Load()
	for i := range m.stripes {
		n += m.stripes[i].inFlight()
	}
	return int(n)
}

// waiting counts the requests in flight that are not Streaming.
func (m *Member) waiting() int {
	n := m.InFlight()
	for i := range m.stripes {
		n -= int(m.stripes[i].streams.Load())
	}
	return n
}

func (m *Member) served() (n int64) {
	for i := range m.stripes {
		n += m.stripes[i].taken.Load() + m.stripes[i].adjusted.Load()
	}
	return n
}

// enrol returns a member for each backend of l, reusing those in old by name and
// giving each its Target, and the members of old that have left.
func enrol(old []*Member, l *layout, backends []Backend) (members, left []*Member) {
	members = make([]*Member, len(l.names))
	for _, m := range old {
		if i, ok := slices.BinarySearch(l.names, m.name); ok {
			members[i] = m
		} else {
			left = append(left, m)
		}
	}
	for _, b := range backends {
		i, _ := slices.BinarySearch(l.names, b.Name)
		if members[i] == nil {
			members[i] = &Member{name: b.Name, stripes: make([]memberStripe, stripeCount)}
		}
		members[i].target.Store(new(b.Target))
		members[i].limit.Store(int64(b.MaxRequests))
	}
	return members, left
}

// status is why a member is not simply up. It is immutable.
type status struct {
	down, draining, removed bool
	forced                  bool // the drain ends sessions too

	joining bool // it awaits its first probe
	abrupt  bool // and will need no slow start

	ejected bool
	returns time.Time // when the ejection ends

	ramp      time.Duration // the length of a slow start, or 0
	recovered time.Time     // when that began
}

// edit replaces a member's status. It needs p.mu.
func (p *Pool) edit(m *Member, change func(*status)) {
	var old status
	if st := m.status.Load(); st != nil {
		old = *st
	}
	st := old
	switch change(&st); st {
	case old:
		return
	case status{}:
		m.status.Store(nil)
	default:
		m.status.Store(&st)
		s := p.state.Load()
		if i, ok := slices.BinarySearch(s.layout.names, m.name); ok {
			s.wasOut[i].Store(true)
		}
	}
	p.health.Add(1)
}

func (st *status) available() bool {
	return st == nil || !st.down && !st.draining && !st.ejected && !st.joining
}

// ramping reports whether the member may be ready for some keys and not for others.
func (st *status) ramping() bool { return st != nil && st.ramp > 0 && st.available() }

func (st *status) startSlowly(at time.Time, ramp time.Duration) {
	st.ramp, st.recovered = 0, time.Time{}
	if ramp > 0 {
		st.ramp, st.recovered = ramp, at
	}
}

func (st *status) state(now time.Time) State {
	switch {
	case st == nil:
		return StateUp
	case st.draining:
		return StateDraining
	case st.down:
		return StateDown
	case st.ejected:
		return StateEjected
	case st.joining:
		return StateJoining
	case st.ramp > 0 && now.Sub(st.recovered) < st.ramp:
		return StateSlowStart
	}
	return StateUp
}

// tier says how willing a member is to take a request. A request goes to a lower
// tier only when no member of a higher one is left.
type tier uint8

const (
	ready      tier = iota
	warming         // in slow start, and this key's turn has not come
	lastResort      // joining, ejected, or gone from the pool since the request began
	refusing
)

// admits returns the member's tier for the key at point, and the cause of
// passing it over.
func (st *status) admits(point uint64, now time.Time) (tier, Cause) {
	switch {
	case st == nil:
		return ready, NotDiverted
	case st.draining:
		return refusing, DivertedDraining
	case st.down:
		return refusing, DivertedDown
	case st.ejected || st.removed:
		return lastResort, DivertedDown
	case st.joining:
		return lastResort, DivertedJoining
	case st.ramp > 0:
		// A key's turn is the same for every member. When several recover
		// together, it thus moves straight to the first of them in its order.
		turn, _ := bits.Mul64(mix(^point), uint64(st.ramp))
		if now.Sub(st.recovered) <= time.Duration(turn) {
			return warming, DivertedSlowStart
		}
	}
	return ready, NotDiverted
}

// SetHealthy records the outcome of a backend's probes, and may leave the pool
// with nothing to send to. A recovery, or the pass of a backend that is joining,
// begins a slow start. An unknown name is ignored, since a probe can outlive its backend.
func (p *Pool) SetHealthy(name string, healthy bool) {
	p.editMember(name, func(s *state, st *status) {
		switch {
		case !healthy:
			st.endJoin()
		case st.down || st.joining:
			p.admit(st, s.settings)
		}
		st.down = !healthy
	})
}

// Eject takes a backend out for d, after which Tick brings it back by slow start.
// It reports whether it did so: it leaves alone a backend that is unknown, is out
// already, or is the last one available.
func (p *Pool) Eject(name string, d time.Duration) (ejected bool) {
	ejected, _ = p.EjectWithin(name, d, 1)
	return ejected
}

// SetDraining stops new requests to a backend, or has it join again: see SetProber.
// Requests in flight are not disturbed, and nor are a sticky pool's sessions.
func (p *Pool) SetDraining(name string, on bool) error { return p.drain(name, on, false) }

// ForceDrain is SetDraining that also ends the backend's sessions: each is placed
// afresh at its next request. A later SetDraining replaces it.
func (p *Pool) ForceDrain(name string) error { return p.drain(name, true, true) }

func (p *Pool) drain(name string, on, forced bool) error {
	var prober func(string)
	found := p.editMember(name, func(s *state, st *status) {
		switch {
		case on:
			st.draining, st.forced = true, forced
		case st.draining:
			st.draining, prober = false, p.prober
			p.join(st, s.settings, true)
		}
	})
	if !found {
		return fmt.Errorf("pool %q has no backend named %q", p.name, name)
	}
	if prober != nil {
		prober(name)
	}
	return nil
}

func (p *Pool) editMember(name string, change func(*state, *status)) (found bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.state.Load()
	i, found := slices.BinarySearch(s.layout.names, name)
	if !found {
		return false
	}
	m := s.members[i]
	was := m.status.Load().available()
	p.edit(m, func(st *status) { change(s, st) })
	if m.status.Load().available() != was {
		p.weigh(s)
	}
	return true
}

// readmit ends the ejections and slow starts whose time is up. It needs p.mu.
func (p *Pool) readmit(s *state) {
	now, changed := p.now(), false
	for _, m := range s.members {
		if st := m.status.Load(); st != nil && st.ejected && !now.Before(st.returns) {
			changed = true
			p.edit(m, func(st *status) {
				st.startSlowly(st.returns, s.settings.SlowStart)
				st.ejected, st.returns = false, time.Time{}
			})
		}
		if st := m.status.Load(); st != nil && st.ramp > 0 && now.Sub(st.recovered) >= st.ramp {
			p.edit(m, func(st *status) { st.startSlowly(now, 0) })
		}
	}
	if changed {
		p.weigh(s)
	}
}

// weigh records the weight among which the load cap is shared. It needs p.mu.
func (p *Pool) weigh(s *state) {
	var total float64
	for i, m := range s.members {
		if m.status.Load().available() && s.layout.level(i) == 0 {
			total += s.layout.weights[i]
		}
	}
	if total == 0 {
		total = math.Inf(1) // which has acquire work out the shares afresh
	}
	p.availableWeight.Store(math.Float64bits(total))
}
