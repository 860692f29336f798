package balancer

import (
	"slices"
	"time"

	"kwise/stats"
)

// Pick is one request's walk down its key's order of backends. The zero value is
// ready for Pool.Pick, and a Pick is best reused. It is not safe for concurrent
// use, and must not be copied between Pool.Pick and Done.
type Pick struct {
	pool   *Pool
	state  *state  // nil once done
	member *Member // the one held, if any
	value  uint64
	item   uint64 // the key, as the sketches know it
	epoch  uint64
	now    time.Time
	cursor stats.Cursor
	stripe uint // of the counters that this request adds to

	home, held int32
	by         homing
	cause      Cause
	level      uint16 // of the members that the pass under way is for
	keyed      bool
	full       bool // a member was passed over for its MaxRequests, and none was found
	counted    bool // held is counted as served
	streaming  bool // held counts it among its streams
	awaiting   bool // held counts it as asked and not answered
	uploading  bool // and will again at Uploaded
	capped     bool // the request is counted in the pool's inFlight

	// The members already tried: the first few in place, so as not to allocate.
	attempts int32
	tried    [6]uint16
	more     []uint16
}

// homing is what gave a request its home.
type homing uint8

const (
	byHash homing = iota
	byPin
	bySession
	byRule // Keyless
)

// Pick finds the home of a request that arrived at now, counts it, and sets pick
// up for Next. An empty key is a keyless request, whose home Options.Keyless
// gives. The key is not retained. If pick still holds a backend, that is released first.
//
// Pick follows the schedule whether or not Tick is on time. It allocates, and
// takes a lock that others may hold, only when it opens a new window.
func (p *Pool) Pick(pick *Pick, key []byte, now time.Time) { p.pick(pick, key, nil, "", now) }

func (p *Pool) pick(pick *Pick, key, token []byte, backend string, now time.Time) {
	pick.Done()
	pick.pool, pick.now, pick.cause, pick.attempts = p, now, NotDiverted, 0
	ns := now.UnixNano()
	for {
		s := p.at(ns)
		which := s.seeds.index(key, max(ns, s.start))
		seed := s.seeds[which].seed
		pick.epoch = seed.epoch
		if len(s.members) == 0 {
			return
		}
		pick.value, pick.item, pick.keyed = seed.value(key), s.sketcher.Sum(key), len(key) > 0

		home, counted := -1, false
		if len(token) > 0 {
			home = s.session(token)
		} else if backend != "" {
			home = s.sessionOn(backend)
		}
		if home >= 0 {
			pick.by, counted = bySession, s.recorder.Sticky(&pick.cursor, home)
		} else if home = s.pins.home(key); home >= 0 {
			pick.by, counted = byPin, s.recorder.Pinned(&pick.cursor, home)
		} else if !pick.keyed && s.keyless != Random {
			home = pick.deal(s)
			pick.by, counted = byRule, s.recorder.Unhashed(&pick.cursor, home)
		} else {
			home = s.layout.home(s.placement, pick.value)
			pick.by, counted = byHash, s.recorder.Summed(&pick.cursor, key, pick.item, home, which)
		}
		// A recorder refuses only after its successor has been published.
		if counted {
			pick.state, pick.home, pick.stripe = s, int32(home), pick.cursor.Shard()&(stripeCount-1)
			return
		}
	}
}

// Next returns the backend to send the request to, or false if none is left. The
// first call gives the home, or else the first backend in the key's order that is
// available and under its limits. Each later call is a retry: it releases the
// previous backend and gives the first that has not been tried. When no other is
// left, Next falls back on backends in slow start, then on backups, and last on
// ejected ones. Under MaxImbalance or MaxRequests, it holds a lock of the pool's
// while it chooses, and under the second see Full.
//
// The backend counts the request as served, and as in flight until the next call
// of Next or Done.
func (k *Pick) Next() (*Member, bool) {
	s := k.state
	if s == nil {
		return nil, false
	}
	if k.attempts == 0 && s.plain && s.members[k.home].status.Load() == nil {
		if s.allowances == nil {
			return k.hold(int(k.home)), true
		}
		if m := k.firstEvenly(); m != nil {
			return m, true
		}
	}

	k.release()
	if s.loadFactor != 0 && !k.capped {
		k.capped = true
		k.pool.inFlight.Add(1)
	}
	if s.layout.limited {
		k.pool.queue.mu.Lock()
		defer k.pool.queue.mu.Unlock()
	}
	return k.choose()
}

// choose is Next for a pick that holds no backend. In a pool with MaxRequests, it
// needs the queue's lock.
func (k *Pick) choose() (*Member, bool) {
	s := k.state
	k.full = false
	// The cause is read first: the home may recover while the others are tried.
	home, homeFull := s.members[k.home].status.Load(), s.layout.limited && s.members[k.home].full()
	if k.by == bySession && k.attempts == 0 && home.keepsSessions() {
		if k.full = homeFull; k.full {
			return nil, false
		}
		return k.resume(), true
	}
	homeTier, cause := ready, NotDiverted
	if home != nil {
		homeTier, cause = home.admits(pointOf(k.value), k.now)
	}
	for n := range s.layout.passes() {
		level, t := s.layout.pass(n)
		if k.full && t != warming {
			break // backends that are only busy are waited for
		}
		k.level = uint16(level)
		var i int
		var limit Cause // the one that the home was at
		if s.allowances != nil {
			i, limit = k.acquireEvenly(t)
		} else {
			i = k.acquire(func(i int) bool { return k.eligible(i, t) })
		}
		switch {
		case i < 0:
			continue
		case k.attempts > 0:
			k.divert(DivertedRetry)
		case s.layout.level(i) > 0:
			k.divert(DivertedBackup)
		case i == int(k.home):
		case homeFull && homeTier == t:
			k.divert(DivertedMaxRequests)
		case limit != NotDiverted:
			k.divert(limit)
		case homeTier == t && s.loadFactor != 0:
			k.divert(DivertedLoadCap)
		default:
			k.divert(max(cause, DivertedDown))
		}
		k.full = false
		return k.hold(i), true
	}
	if !k.full {
		k.Done()
	}
	return nil, false
}

// HasNext reports whether a retry would find a backend that is available and has
// room. That may have changed by the time of Next.
func (k *Pick) HasNext() bool {
	if k.state == nil {
		return false
	}
	busy := k.state.layout.depth + 1 // the first level with a member that is only full
	free := busy
	for i, m := range k.state.members {
		switch t, _ := m.status.Load().admits(pointOf(k.value), k.now); {
		case t >= lastResort || k.hasTried(i):
		case m.full():
			busy = min(busy, k.state.layout.level(i))
		default:
			free = min(free, k.state.layout.level(i))
		}
	}
	return free <= min(busy, k.state.layout.depth)
}

// Unsent records that the request never reached the current backend, which then
// no longer counts it as served.
func (k *Pick) Unsent() {
	if k.counted {
		k.counted = false
		k.member.stripes[k.stripe].adjusted.Add(-1)
		k.state.served.add(k.stripe, int(k.held), -1)
	}
}

// Starved records that the current attempt failed because this machine ran out of
// descriptors, ports or memory, which is no backend's doing.
func (k *Pick) Starved() {
	if k.member != nil {
		k.pool.starved.Add(1)
	}
}

// Streaming records that the attempt may last through no fault of its backend, as
// a tunnel or an upload does, so that it is not taken for a hang or a jam.
func (k *Pick) Streaming() {
	if k.awaiting {
		k.uploading = true
		k.stopAwaiting()
	}
	if k.member != nil && !k.streaming {
		k.streaming = true
		k.member.stripes[k.stripe].streams.Add(1)
	}
}

// Ended records how the attempt on the current backend turned out. It counts in
// the window that is open now, so that a long wait is news when it ends. Call it
// once for an attempt, before Next or Done; without a backend it does nothing.
func (k *Pick) Ended(o stats.Outcome, now time.Time) {
	if k.member == nil {
		return
	}
	for ns := now.UnixNano(); ; {
		s, i := k.pool.at(ns), int(k.held)
		if s != k.state {
			var found bool
			if i, found = slices.BinarySearch(s.layout.names, k.member.name); !found || s.members[i] != k.member {
				return // it has left the pool
			}
		}
		if s.recorder.Ended(&k.cursor, i, o) {
			return
		}
	}
}

// Done releases the current backend and ends the walk. Calling it again, or on a
// zero Pick, does nothing.
func (k *Pick) Done() {
	k.release()
	if k.capped {
		k.capped = false
		k.pool.inFlight.Add(-1)
	}
	k.state, k.full = nil, false
}

// Epoch returns the epoch of the seed that routed the key, which in a rollover
// may be an earlier one than the pool's. It stays valid after Done.
func (k *Pick) Epoch() uint64 { return k.epoch }

// Diverted returns why the latest backend was not simply the home. It stays valid
// after Done.
func (k *Pick) Diverted() Cause { return k.cause }

// hold takes on a member. Under a load cap, acquire has counted it as in flight.
func (k *Pick) hold(i int) *Member {
	m := k.state.members[i]
	if stripe := &m.stripes[k.stripe]; k.capped {
		stripe.adjusted.Add(1)
	} else {
		stripe.taken.Add(1)
	}
	if k.state.allowances == nil {
		k.state.served.add(k.stripe, i, 1)
	}
	k.member, k.held, k.counted, k.awaiting = m, int32(i), true, k.state.allowances != nil
	if n := int(k.attempts); n < len(k.tried) {
		k.tried[n] = uint16(i)
	} else {
		k.more = append(k.more[:n-len(k.tried)], uint16(i))
	}
	k.attempts++
	return m
}

func (k *Pick) release() {
	switch {
	case k.member == nil:
	case k.state.plain || !k.state.layout.limited:
		k.leave()
	default:
		k.releaseLimited()
	}
}

func (k *Pick) leave() {
	k.stopAwaiting()
	if k.capped {
		k.member.capped.Add(-1)
	} else {
		k.member.stripes[k.stripe].released.Add(1)
	}
	if k.streaming {
		k.member.stripes[k.stripe].streams.Add(-1)
	}
	k.member, k.counted, k.streaming, k.uploading = nil, false, false, false
}

func (k *Pick) divert(cause Cause) {
	k.cause = cause
	k.state.diverted[cause].Add(1)
	k.pool.diverted[cause].Add(1)
}

// eligible reports whether member i is in tier t and the pass's level, has not been
// tried, and has room. If it lacks only the last, that is noted in full.
func (k *Pick) eligible(i int, t tier) bool {
	m, l := k.state.members[i], k.state.layout
	if its, _ := m.status.Load().admits(pointOf(k.value), k.now); its != t || l.level(i) != int(k.level) || k.hasTried(i) {
		return false
	}
	if l.limited && m.full() {
		k.full = true
		return false
	}
	return true
}

func (k *Pick) hasTried(i int) bool {
	first := min(int(k.attempts), len(k.tried))
	return slices.Contains(k.tried[:first], uint16(i)) || slices.Contains(k.more[:int(k.attempts)-first], uint16(i))
}

// first returns the first member in the key's order that accept allows, or −1.
func (k *Pick) first(accept func(i int) bool) int {
	if accept(int(k.home)) {
		return int(k.home)
	}
	return k.state.layout.best(pointOf(k.value), accept)
}
