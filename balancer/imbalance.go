package balancer

import "slices"

// acquireEvenly is acquire under MaxImbalance. It also reports whether the home was
// passed over for its served load.
//
// Where the two conflict, the limit on served load outranks the load cap, which is
// then shared among the members that have room.
func (k *Pick) acquireEvenly(t tier) (i int, crowded bool) {
	s, l, home := k.state, k.state.ledger, int(k.home)
	if k.by == byPin && k.attempts == 0 && k.eligible(home, t) && (s.loadFactor == 0 || k.takePlace(home, k.capPerWeight(k.pool.weight()))) {
		l.setApart(home)
		return home, false
	}

	// Who is at its MaxRequests changes with every request, and leaves health alone.
	health, usual := k.pool.health.Load(), k.attempts == 0 && t == ready && !s.layout.limited
	l.mu.Lock()
	if (!usual || l.health != health) && !k.beginRun(t, usual, health) {
		l.mu.Unlock()
		return -1, false
	}
	l.run++
	own := l.ceiling(k.allowance())
	crowded = !l.under(home, own)
	switch {
	case s.loadFactor != 0:
		i = k.acquireUnderBoth(own)
	case crowded:
		i = l.elsewhere(s.layout, pointOf(k.value), home, own)
	default:
		i = home
	}
	l.place(i)
	// A home that cannot be used at all is passed over for another reason.
	if crowded = crowded && i != home && l.accounts[home].share > 0; crowded && k.keyed && l.moves != nil {
		l.moves.add(k.item, home, i)
	}
	l.mu.Unlock()
	return i, crowded
}

// beginRun starts a run over the members that this attempt can use. If it is a usual
// attempt, and those do not depend on its key, the run serves later ones too.
func (k *Pick) beginRun(t tier, usual bool, health uint64) bool {
	s := k.state
	if !s.ledger.beginRun(s.layout.weights, func(i int) bool { return k.eligible(i, t) }) {
		return false
	}
	if usual && !slices.ContainsFunc(s.members, func(m *Member) bool { return m.status.Load().ramping() }) {
		s.ledger.health = health
	}
	return true
}

// allowance counts the request towards its key's heat, and returns the part of the
// headroom that it may use.
func (k *Pick) allowance() float64 {
	h, backends := &k.state.ledger.heat, len(k.state.members)
	switch {
	case !k.keyed:
		return 1
	case k.attempts > 0:
		return h.allowance(h.count(k.item), backends)
	}
	return h.allowance(h.add(k.item, backends), backends)
}

// acquireUnderBoth makes the choice of ledger.elsewhere, and takes a place under the
// load cap.
func (k *Pick) acquireUnderBoth(own ceiling) int {
	l := k.state.ledger
	if i := k.firstUnderCap(k.pool.weight(), func(i int) bool { return l.under(i, own) }); i >= 0 {
		return i
	}
	full := l.ceiling(1)
	if i := k.acquire(func(i int) bool { return l.under(i, full) }); i >= 0 {
		return i
	}
	i := l.emptiest()
	k.state.members[i].capped.Add(1)
	return i
}

// foresee returns the member that a request would now be placed on, leaving the
// load cap aside. It works on a copy of the accounts, and usable allows a member.
func (s *state) foresee(key []byte, point uint64, home int, usable func(i int) bool) int {
	s.ledger.mu.Lock()
	l, part := *s.ledger, 1.0
	l.accounts = slices.Clone(l.accounts)
	if len(key) > 0 {
		part = l.heat.allowance(l.heat.count(s.sketcher.Sum(key)), len(s.members))
	}
	s.ledger.mu.Unlock()

	l.beginRun(s.layout.weights, usable)
	l.run++
	if l.under(home, l.ceiling(part)) {
		return home
	}
	return l.elsewhere(s.layout, point, home, l.ceiling(part))
}
