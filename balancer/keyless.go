package balancer

import (
	"cmp"
	"math"
)

// Keyless is the rule that gives a request without a key its home.
type Keyless string

// Only Random draws a home as the hash would, and so lies inside the bounds. The
// requests that the others place are counted apart, as unhashed.
const (
	Random        Keyless = "random"
	RoundRobin    Keyless = "round_robin"    // in turn, by weight
	LeastRequests Keyless = "least_requests" // the fewest in flight for its weight; in turn among equals
)

// deal returns the home of a keyless request under RoundRobin or LeastRequests,
// from among the members most willing to take it.
//
// Turns are by credit: each candidate earns its weight, and the richest is chosen
// and pays what all have earned. That interleaves unequal weights evenly.
func (k *Pick) deal(s *state) int {
	k.pool.dealing.Lock()
	defer k.pool.dealing.Unlock()
	best := claim{pass: math.MaxInt}
	candidates, point := k.pool.candidates[:0], pointOf(k.value)
	for i, m := range s.members {
		t, _ := m.status.Load().admits(point, k.now)
		c := claim{pass: s.layout.passOf(i, t), full: s.layout.limited && m.full()}
		if s.keyless == LeastRequests {
			c.load = float64(m.InFlight()) / s.layout.weights[i]
		}
		switch c.compare(best) {
		case -1:
			best, candidates = c, append(candidates[:0], i)
		case 0:
			candidates = append(candidates, i)
		}
	}
	k.pool.candidates = candidates

	home, earned := candidates[0], 0.0
	for _, i := range candidates {
		earned += s.layout.weights[i]
		if s.members[i].credit += s.layout.weights[i]; s.members[i].credit > s.members[home].credit {
			home = i
		}
	}
	s.members[home].credit -= earned
	return home
}

// claim is what ranks a member for a keyless request: the lower the better.
type claim struct {
	pass int
	full bool
	load float64
}

func (c claim) compare(other claim) int {
	switch {
	case c.pass != other.pass:
		return cmp.Compare(c.pass, other.pass)
	case c.full == other.full:
		return cmp.Compare(c.load, other.load)
	case c.full:
		return 1
	}
	return -1
}
