package stats

import (
	"maps"
	"slices"
)

// powerSums confines, for each j from 2 up, the power sum
//
//	S_j = Σ f_x^j
//
// It counts in units of F∞^j, which keeps the 32nd within a float64.
type powerSums struct{ low, high powers }

type powers [maxOrder + 1]float64

// add counts some keys that each came size·F∞ times.
func (s *powers) add(size, keys float64) {
	term := keys * size
	for j := 2; j <= maxOrder; j++ {
		term *= size
		s[j] += term
	}
}

// crudeSums takes from F2 and F∞ alone that |S_j| ≤ F2·F∞^(j−2).
func crudeSums(f2, fInf float64) (s powerSums) {
	if fInf > 0 {
		s.low.add(1, -f2/(fInf*fInf))
		s.high.add(1, f2/(fInf*fInf))
	}
	return s
}

// powerSums confines the sums of the window that the list describes. A listed key
// came between c and u times, and any other at most g = max(floor, 1) times, so
//
//	S_j ≥ Σ c^j + n − Σ c
//	S_j ≤ Σ u^j + g^(j−2)·min(F2 − Σ c², g·(keyed − Σ c) + keyless)
//
// Where keys hardly repeat, f^j − f = f·(f−1)·(1 + f + … + f^(j−2)) gives less:
//
//	S_j ≤ n + (F2 − n)·(1 + F∞ + … + F∞^(j−2))
//
// Nothing here can fail but the upper estimates of F2 and F∞.
func (l *hotList) powerSums(w *Window) (s powerSums) {
	if w.FInfUpper == 0 {
		return s
	}
	keyed, squares := float64(w.Requests-w.Keyless), w.F2Upper
	for _, key := range l.keys {
		count := float64(key.count)
		s.low.add(min(count/w.FInfUpper, 1), 1)
		s.high.add(min(float64(key.count+key.missed)/w.FInfUpper, 1), 1)
		keyed, squares = keyed-count, squares-count*count
	}
	g := min(max(float64(l.floor), 1), w.FInfUpper)
	s.low.add(1/w.FInfUpper, max(keyed, 0)+float64(w.Keyless))
	s.high.add(g/w.FInfUpper, max(min(squares, g*keyed+float64(w.Keyless)), 0)/(g*g))
	n, crude := float64(w.Requests), crudeSums(w.F2Upper, w.FInfUpper).high
	unit, series := 1/w.FInfUpper, 0.0 // F∞^−j, and the series in that unit
	for j := 2; j <= maxOrder; j++ {
		unit /= w.FInfUpper
		series += unit
		s.high[j] = min(s.high[j], crude[j], n*unit+max(w.F2Upper-n, 0)*series)
		s.low[j] = min(s.low[j], s.high[j])
	}
	return s
}

// Profile describes a stream of which every key's request count is known. That
// gives a lower moment limit than its Moments alone.
type Profile struct {
	Moments
	sums powerSums
}

// NewProfile returns the profile of a stream in which keys[f] keys each came f
// times.
func NewProfile(keys map[uint64]uint64) Profile {
	var p Profile
	// In order, so that equal streams round alike.
	counts := slices.DeleteFunc(slices.Sorted(maps.Keys(keys)), func(f uint64) bool { return f == 0 || keys[f] == 0 })
	for _, f := range counts {
		p.F0, p.F2, p.FInf = p.F0+keys[f], p.F2+float64(f)*float64(f)*float64(keys[f]), float64(f)
	}
	for _, f := range counts {
		p.sums.high.add(float64(f)/p.FInf, float64(keys[f]))
	}
	p.sums.low = p.sums.high
	return p
}

// Evaluate is the package's [Evaluate] with the stream's exact power sums.
func (p *Profile) Evaluate(backends []Backend, premise Premise) Window {
	w := newWindow(backends, premise)
	w.DistinctKeys, w.F2, w.F2Upper, w.FInfUpper = p.F0, p.F2, p.F2, p.FInf
	w.judge(premise.Risk, p.sums)
	return w
}
