package balancer

import (
	"math"
	"sync"
)

// ImbalanceSlack is the s of the limit ⌈c·μ⌉ + s that Options.MaxImbalance sets.
const ImbalanceSlack = 8

// everydaySlack is the part of ImbalanceSlack that a key may use to stay early in
// its order. The rest is kept for when the backends that had room have just left.
const everydaySlack = 4

// limiter is what the ledgers of a pool's successive windows share. One lock
// covers a whole decision, so the limit holds under any concurrency.
type limiter struct {
	mu   sync.Mutex
	heat heat
}

// ledger holds one window's accounts under MaxImbalance. Every attempt that may be
// moved first hands out one unit of μ among the members that it can use, by
// weight, and is then placed on one that has room. It needs limiter.mu.
//
// A run is a series of attempts that can use the same members. Within one, handing
// out μ is a single addition.
type ledger struct {
	*limiter
	factor   float64 // c
	accounts []account
	run      float64 // the attempts of the current run
	alike    bool    // all members have the same μ throughout it

	// health is the Pool.health at which the current run's members are those
	// that any first attempt can use, or else 0.
	health uint64

	moves moves // nil once the window is evaluated
}

type account struct {
	share  float64 // of each attempt of the current run; 0 if it cannot be used
	earned float64 // μ from the runs before
	placed float64 // the attempts that count against the limit
	apart  uint64  // the attempts that could not be moved
}

// newLedger returns the ledger that follows last, which may be nil, or nil if the
// pool has no limit.
func newLedger(last *ledger, r routing) *ledger {
	k := len(r.layout.names)
	if r.settings.MaxImbalance == 0 {
		return nil
	}
	l := &ledger{factor: r.settings.MaxImbalance, accounts: make([]account, k), moves: newMoves(k)}
	if last != nil && len(last.heat.counts) == heatSize(k) {
		l.limiter = last.limiter
	} else {
		l.limiter = &limiter{heat: heat{counts: make([]uint16, heatSize(k))}}
	}
	return l
}

// due returns the account's μ.
func (a *account) due(run float64) float64 { return a.earned + a.share*run }

// beginRun starts a run over the members that usable allows, and reports whether
// there are any.
func (l *ledger) beginRun(weights []float64, usable func(i int) bool) bool {
	var total float64
	for i := range l.accounts {
		a := &l.accounts[i]
		a.earned, a.share = a.due(l.run), 0
		if usable(i) {
			a.share = weights[i]
			total += a.share
		}
	}
	l.run, l.health = 0, 0
	if total == 0 {
		return false
	}
	l.alike = true
	for i := range l.accounts {
		a, first := &l.accounts[i], &l.accounts[0]
		a.share /= total
		l.alike = l.alike && a.share == first.share && a.earned == first.earned
	}
	return true
}

// ceiling is a load of slope·μ + offset.
type ceiling struct{ slope, offset float64 }

// ceiling returns μ plus a part of the headroom (c−1)·μ + everydaySlack.
func (l *ledger) ceiling(part float64) ceiling {
	return ceiling{slope: 1 + part*(l.factor-1), offset: part * everydaySlack}
}

// under reports whether member i can be used, and is below c.
func (l *ledger) under(i int, c ceiling) bool {
	a := &l.accounts[i]
	return a.placed < c.slope*a.due(l.run)+c.offset && a.share > 0
}

// elsewhere returns the member for a key whose home is not under its own ceiling:
// the first in its order that is, or else the first with any everyday headroom, or
// else the emptiest.
func (l *ledger) elsewhere(in *layout, point uint64, home int, own ceiling) int {
	if i := l.first(in, point, own); i >= 0 {
		return i
	}
	if l.under(home, l.ceiling(1)) {
		return home
	}
	if i := l.first(in, point, l.ceiling(1)); i >= 0 {
		return i
	}
	return l.emptiest()
}

// first returns the first member in a key's rendezvous order that is under c, or −1.
func (l *ledger) first(in *layout, point uint64, c ceiling) int {
	if !in.equal {
		return in.best(point, func(i int) bool { return l.under(i, c) })
	}
	var top uint64
	if a := &l.accounts[0]; l.alike {
		top = topBelow(in.multipliers, l.accounts, point, c.slope*a.due(l.run)+c.offset)
	} else {
		top = l.topUnder(in.multipliers, point, c)
	}
	if top != 0 {
		return int(top & indexMask)
	}
	return -1
}

// topUnder is topScore among the members under c, or 0. Which those are is hard to
// predict, so it has no branch on them.
//
//go:noinline
func (l *ledger) topUnder(multipliers []uint64, point uint64, c ceiling) (top uint64) {
	for i, m := range multipliers[:len(l.accounts)] {
		a := &l.accounts[i]
		full := math.Float64bits(a.placed-c.slope*a.due(l.run)-c.offset) & -math.Float64bits(a.share)
		top = max(top, (point*m+uint64(i))&uint64(int64(full)>>63))
	}
	return top
}

// topBelow is topUnder where all have the same ceiling, and is quicker.
// Floats that are not negative order as their bits do.
//
//go:noinline
func topBelow(multipliers []uint64, accounts []account, point uint64, load float64) (top uint64) {
	limit := int64(math.Float64bits(load))
	multipliers = multipliers[:len(accounts)]
	for i := range accounts {
		below := (int64(math.Float64bits(accounts[i].placed)) - limit) >> 63
		top = max(top, (point*multipliers[i]+uint64(i))&uint64(below))
	}
	return top
}

// emptiest returns the usable member that is least over c·μ.
func (l *ledger) emptiest() int {
	best, least := -1, math.Inf(1)
	for i := range l.accounts {
		a := &l.accounts[i]
		if over := a.placed - l.factor*a.due(l.run); over < least && a.share > 0 {
			best, least = i, over
		}
	}
	return best
}

// place counts an attempt on member i. That is at its limit only if every usable
// member is, and then the attempt is one that could not be moved.
func (l *ledger) place(i int) {
	if l.under(i, ceiling{slope: l.factor, offset: ImbalanceSlack}) {
		l.accounts[i].placed++
	} else {
		l.accounts[i].apart++
	}
}

// setApart counts an attempt on member i that may not be moved.
func (l *ledger) setApart(i int) {
	l.mu.Lock()
	l.accounts[i].apart++
	l.mu.Unlock()
}

// close frees what a window of the history does not need.
func (l *ledger) close() {
	l.mu.Lock()
	l.moves = nil
	l.mu.Unlock()
}

// limits returns the most that each member may have served so far: ⌈c·μ⌉ + s, and
// the attempts that could not be moved. No limit ever falls.
func (l *ledger) limits() []uint64 {
	limits := make([]uint64, len(l.accounts))
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range limits {
		a := &l.accounts[i]
		limits[i] = uint64(math.Ceil(l.factor*a.due(l.run))) + ImbalanceSlack + a.apart
	}
	return limits
}
