package balancer

import (
	"math"
	"sync"
	"sync/atomic"
)

// ImbalanceSlack is the s of the limit ⌈c·μ⌉ + s that Options.MaxImbalance sets,
// unless Options.ImbalanceBurst gives another.
const ImbalanceSlack = 32

// rounding is more than the error of the sums that make a level.
const rounding = 1e-6

// buckets keeps the limit on served load, with a leaky bucket for each member:
//
//	level ← max(0, level − c·p)   for each member that an attempt can use, p being its share of their weight
//	level ← level + 1             for the member that takes the attempt, which needs a level under b
//
// A level thus stays from 0 to under b + 1, and falls by at most c·μ in an interval
// whose p add up to μ. So the member takes fewer than c·μ + b + 1 attempts in it.
//
// The levels are the members' own, and outlast windows, reseeds and reloads. One
// lock covers a whole decision, so the limit holds under any concurrency.
type buckets struct {
	mu   sync.Mutex
	run  run
	heat heat
	open *allowances // of the newest window that has had an attempt

	windows uint64 // guarded by Pool.mu

	// answered sums the members' own, but only while some member has enough requests
	// awaiting it for a jam.
	summing  atomic.Bool
	answered atomic.Int64
}

// bucket is a member's part of buckets. The run in progress has newer values of
// level and drained.
type bucket struct {
	level   float64
	drained float64 // c·μ, since the window opened

	// The requests that await a response are those asked and not yet answered.
	// Only answered may be used without buckets.mu.
	asked    int64
	answered atomic.Int64
}

// allowances is what the limit has allowed each member in one window, for reports.
// No decision depends on it. It is guarded by buckets.mu.
type allowances struct {
	buckets *buckets
	serial  uint64
	burst   uint64
	members []*Member
	drained []float64
	sent    []uint64 // counted here, under the lock, in place of the window's served
	apart   []uint64 // the attempts that came on top of the limit
	moves   moves    // nil once it is evaluated
}

// newAllowances returns those of a state's new window, or nil if the state has no
// limit. It needs Pool.mu.
func (b *buckets) newAllowances(s *state) *allowances {
	if s.settings.MaxImbalance == 0 {
		return nil
	}
	k := len(s.members)
	b.windows++
	return &allowances{
		buckets: b, serial: b.windows, burst: uint64(s.settings.ImbalanceBurst), members: s.members,
		drained: make([]float64, k), sent: make([]uint64, k), apart: make([]uint64, k), moves: newMoves(k),
	}
}

// enter ends the run for an attempt of a window. The first attempt of a newer window
// opens that, so that a window's attempts make one interval.
func (b *buckets) enter(next *allowances) {
	b.run.settle()
	last := b.open
	if last != nil && last.serial >= next.serial {
		return
	}
	if last != nil {
		last.readDrained()
	}
	b.open = next
	for _, m := range next.members {
		m.drained = 0
		if last != nil && next.burst < last.burst {
			m.level = min(m.level, float64(next.burst-1))
		}
	}
	if size := heatSize(len(next.members)); len(b.heat.counts) != size {
		b.heat = heat{counts: make([]uint16, size)}
	}
}

// fill counts an attempt of the current run on member i.
//
// The window's limit does not cover an attempt that is cornered, which finds every
// usable member full. Nor does it cover one that comes after an attempt of a newer
// window, which has drained the levels in between.
func (b *buckets) fill(i int) {
	r := &b.run
	a := r.state.allowances
	a.sent[i]++
	if !r.raise(i) || a != b.open {
		a.apart[i]++
	}
	b.ask(r.state, i)
}

// exempt counts an attempt on member i of s that may not be moved.
func (b *buckets) exempt(s *state, i int) {
	b.mu.Lock()
	s.allowances.sent[i]++
	s.allowances.apart[i]++
	b.ask(s, i)
	b.mu.Unlock()
}

func (a *allowances) readDrained() {
	for i, m := range a.members {
		a.drained[i] = m.drained
	}
}

// read adds to served the attempts that each member has been sent in the window so
// far, and sets limits to the most that it may have been. No limit ever falls.
func (a *allowances) read(served, limits []uint64) {
	a.buckets.mu.Lock()
	defer a.buckets.mu.Unlock()
	if a == a.buckets.open {
		a.readDrained()
		a.buckets.run.addUnsettled(a)
	}
	for i := range limits {
		served[i] += a.sent[i]
		limits[i] = uint64(math.Ceil(max(a.drained[i]-rounding, 0))) + a.burst + a.apart[i]
	}
}

// close frees what a window of the history does not need.
func (a *allowances) close() {
	a.buckets.mu.Lock()
	a.moves = nil
	a.buckets.mu.Unlock()
}
