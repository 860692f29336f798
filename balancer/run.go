package balancer

import (
	"math"
	"slices"
)

// run is a series of attempts that can use the same members. Within one, draining
// all their buckets is a single addition: member i has the level
//
//	max(0, marks[i] − rates[i]·attempts)
//
// It is guarded by buckets.mu.
type run struct {
	state    *state // nil before a window's first attempt
	burst    float64
	attempts float64
	marks    []float64 // +Inf for a member that cannot be used
	rates    []float64 // c·p; 0 for a member that cannot be used
	rate     float64   // the one that all usable members have, or 0 if they differ

	// The usable members are the eligible ones that nothing is against.
	eligible []bool
	against  []Cause

	// health is the Pool.health at which the eligible members are those of any
	// first attempt, or else 0.
	health uint64

	jams jamWatch
}

// settle writes the levels back to the members. The run must then be begun again.
func (r *run) settle() {
	if r.attempts == 0 {
		return
	}
	marks, rates, attempts := r.marks, r.rates, r.attempts
	for i, m := range r.state.members {
		if drained := rates[i] * attempts; drained > 0 {
			m.level = notNegative(marks[i] - drained)
			m.drained += drained
		}
	}
	r.attempts = 0
}

// notNegative is max(x, 0) without its care for NaN, which is slow.
func notNegative(x float64) float64 {
	return math.Float64frombits(uint64(max(int64(math.Float64bits(x)), 0)))
}

// addUnsettled adds what the run has drained to the open window's allowances. The
// run may be of an earlier window, which had other members.
func (r *run) addUnsettled(open *allowances) {
	if r.attempts == 0 {
		return
	}
	for i, m := range r.state.members {
		j := i
		if r.state.allowances != open {
			j = slices.Index(open.members, m)
		}
		if j >= 0 {
			open.drained[j] += r.rates[i] * r.attempts
		}
	}
}

// survey finds which members of s are eligible, and reports whether any is.
func (r *run) survey(s *state, eligible func(i int) bool) (found bool) {
	r.state, r.burst, r.health = s, float64(s.allowances.burst), 0
	if k := len(s.members); len(r.marks) != k {
		r.marks, r.rates, r.eligible, r.against = make([]float64, k), make([]float64, k), make([]bool, k), make([]Cause, k)
		r.jams.jammed = make([]int, 0, k)
	}
	for i := range r.eligible {
		r.eligible[i] = eligible(i)
		found = found || r.eligible[i]
	}
	return found
}

func (r *run) usable(i int) bool { return r.eligible[i] && r.against[i] == NotDiverted }

// usableWeight returns the weight among which the run's attempts are shared.
func (r *run) usableWeight() (total float64) {
	for i, w := range r.state.layout.weights {
		if r.usable(i) {
			total += w
		}
	}
	return total
}

// begin starts the run from the members' levels.
func (r *run) begin() {
	s, inf := r.state, math.Inf(1)
	perWeight := s.settings.MaxImbalance / r.usableWeight()
	marks, rates, weights := r.marks, r.rates, s.layout.weights
	for i, m := range s.members {
		if r.usable(i) {
			marks[i], rates[i] = m.level, perWeight*weights[i]
		} else {
			marks[i], rates[i] = inf, 0
		}
	}
	r.rate = 0
	if s.layout.equal {
		r.rate = perWeight * s.layout.weights[0]
	}
}

// under reports whether member i can be used, and has a level under a ceiling.
func (r *run) under(i int, ceiling float64) bool {
	return r.marks[i] < r.rates[i]*r.attempts+ceiling
}

// raise adds 1 to member i's level, and reports whether its bucket had room for that.
func (r *run) raise(i int) bool {
	mark, empty := r.marks[i], r.rates[i]*r.attempts
	if mark-empty >= r.burst-rounding {
		return false
	}
	// Floats that are not negative order as their bits do, which is quicker.
	r.marks[i] = math.Float64frombits(max(math.Float64bits(mark), math.Float64bits(empty))) + 1
	return true
}

// choose returns the member for a key that may use a part of each bucket: the first
// in its order that has room in that part, or else the first that has any room, or
// else the one with the lowest level.
//
// Only the last of these may use the last unit of the burst. That keeps the unit
// for when the members that had room have just left.
func (r *run) choose(point uint64, home int, a allowance) int {
	room := r.burst - 1
	if level := r.marks[home] - r.rates[home]*r.attempts; level*(a.warm+a.heat) < room*a.warm {
		return home
	}
	if i := r.first(point, room*a.warm/(a.warm+a.heat)); i >= 0 {
		return i
	}
	if r.under(home, room) {
		return home
	}
	if i := r.first(point, room); i >= 0 {
		return i
	}
	return r.lowest()
}

// first returns the first member in a key's rendezvous order that is under a
// ceiling, or −1.
func (r *run) first(point uint64, ceiling float64) int {
	in := r.state.layout
	if r.rate == 0 {
		return in.best(point, func(i int) bool { return r.under(i, ceiling) })
	}
	if top := topBelow(in.multipliers, r.marks, point, r.rate*r.attempts+ceiling); top != 0 {
		return int(top & indexMask)
	}
	return -1
}

// topBelow is topScore among the members whose marks are below a limit, or 0. Which
// those are is hard to predict, so it has no branch on them.
//
//go:noinline
func topBelow(multipliers []uint64, marks []float64, point uint64, limit float64) (top uint64) {
	bits := int64(math.Float64bits(limit))
	multipliers = multipliers[:len(marks)]
	for i, mark := range marks {
		below := (int64(math.Float64bits(mark)) - bits) >> 63
		top = max(top, (point*multipliers[i]+uint64(i))&uint64(below))
	}
	return top
}

func (r *run) lowest() int {
	best, least := -1, math.Inf(1)
	for i, mark := range r.marks {
		if level := mark - r.rates[i]*r.attempts; level < least {
			best, least = i, level
		}
	}
	return best
}
