package balancer

import "slices"

// firstEvenly is Next for a first attempt in a plain pool whose home was simply up. It
// returns nil for a session, or if no member is ready any more.
func (k *Pick) firstEvenly() *Member {
	if k.by == bySession {
		return nil
	}
	k.level = 0
	i, cause := k.acquireEvenly(ready)
	if i < 0 {
		return nil
	}
	if i != int(k.home) {
		k.divert(max(cause, DivertedDown))
	}
	return k.hold(i)
}

// acquireEvenly is acquire under MaxImbalance. If the home was eligible and was passed
// over, it also returns why.
func (k *Pick) acquireEvenly(t tier) (i int, cause Cause) {
	s, b, home := k.state, &k.pool.buckets, int(k.home)
	if k.by == byPin && k.attempts == 0 && k.eligible(home, t) && (s.loadFactor == 0 || k.takePlace(home, k.capPerWeight(k.pool.weight()))) {
		b.exempt(s, home)
		return home, NotDiverted
	}

	// Who is at its MaxRequests changes with every request, and leaves health alone.
	health, usual := k.pool.health.Load(), k.attempts == 0 && t == ready && !s.layout.limited
	r := &b.run
	b.mu.Lock()
	known := usual && r.state == s && r.health == health
	jamsStale := !known || r.jams.possible() && b.jamsChanged()
	if jamsStale || s.loadFactor != 0 {
		b.enter(s.allowances)
		if !known && !k.survey(t, usual, health) {
			b.mu.Unlock()
			return -1, NotDiverted
		}
		if jamsStale {
			b.lookForJams()
		}
		if s.loadFactor != 0 {
			k.findCapped(r)
		}
		r.begin()
	}
	r.attempts++
	i = r.choose(pointOf(k.value), home, k.allowance())
	b.fill(i)
	if s.loadFactor != 0 {
		s.members[i].capped.Add(1)
	}
	if i != home {
		cause = r.whyNot(home)
		if moves := s.allowances.moves; cause == DivertedImbalance && k.keyed && moves != nil {
			moves.add(k.item, home, i)
		}
	}
	b.mu.Unlock()
	return i, cause
}

// survey finds the members that are eligible for this attempt. If it is a usual
// attempt, and those do not depend on its key, they serve later ones too.
func (k *Pick) survey(t tier, usual bool, health uint64) bool {
	s, r := k.state, &k.pool.buckets.run
	if !r.survey(s, func(i int) bool { return k.eligible(i, t) }) {
		return false
	}
	if usual && !slices.ContainsFunc(s.members, func(m *Member) bool { return m.status.Load().ramping() }) {
		r.health = health
	}
	return true
}

// findCapped marks the usable members that are at their load cap, which acquire
// defines. It leaves at least one.
func (k *Pick) findCapped(r *run) {
	s, eligible, against, weights := k.state, r.eligible, r.against, k.state.layout.weights
	for weight := k.pool.weight(); ; weight = r.usableWeight() {
		perWeight, found := k.capPerWeight(weight), false
		for i, m := range s.members {
			switch {
			case !eligible[i] || against[i] == DivertedJammed:
			case float64(m.capped.Load()) < perWeight*weights[i]:
				against[i], found = NotDiverted, true
			default:
				against[i] = DivertedLoadCap
			}
		}
		if found {
			return
		}
		for i, cause := range against {
			if cause == DivertedLoadCap {
				against[i] = NotDiverted
			}
		}
	}
}

// whyNot returns why a member was passed over, if it is eligible.
func (r *run) whyNot(i int) Cause {
	if r.usable(i) {
		return DivertedImbalance
	}
	return r.against[i]
}

// allowance counts the request towards its key's heat, and returns the part of a
// bucket that it may use.
func (k *Pick) allowance() allowance {
	h, backends := &k.pool.buckets.heat, len(k.state.members)
	switch {
	case !k.keyed:
		return wholeBucket
	case k.attempts > 0:
		return h.allowance(h.count(k.item), backends)
	}
	return h.allowance(h.add(k.item, backends), backends)
}

// foresee returns the member of s that a request would now be placed on, leaving
// the load cap aside, and the cause if its home is eligible and is passed over.
func (b *buckets) foresee(s *state, key []byte, point uint64, home int, eligible func(i int) bool) (int, Cause) {
	var r run
	r.survey(s, eligible)
	item, part := s.sketcher.Sum(key), wholeBucket

	b.mu.Lock()
	b.enter(s.allowances)
	b.run.health = 0
	r.findJams(0)
	r.begin()
	if len(key) > 0 {
		part = b.heat.allowance(b.heat.count(item), len(s.members))
	}
	b.mu.Unlock()

	r.attempts++
	return r.choose(point, home, part), r.whyNot(home)
}
