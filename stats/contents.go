package stats

import (
	"math"
	"slices"
)

// sketchRisk is the part of δ that is set aside for the chance that the upper
// estimate of F2 is too low.
const sketchRisk = 0.01

// contents is all that was counted in a window, by one process or by several.
type contents struct {
	premise  Premise
	backends []Backend
	keyless  uint64
	sketch   *sketch // of the keyed requests; may be nil if there were none
	hot      hotList

	maxImbalance float64

	latencies []latencies // of each backend; may be nil if there were none
}

func (c *contents) window(showKeys bool) Window {
	w := newWindow(c.backends, c.premise)
	w.Keyless, w.MaxImbalance = c.keyless, c.maxImbalance
	for i := range c.latencies {
		w.Backends[i].Latency = c.latencies[i].quantiles()
	}
	c.estimate(&w)
	repeated := c.hot.repeated()
	for _, key := range repeated[:min(len(repeated), hotShown)] {
		shown := HotKey{
			Fingerprint: hex(key.id.fingerprint), Backend: c.backends[key.backend].Name,
			Requests: key.count, Error: key.missed,
		}
		if showKeys {
			shown.Key = key.text
		}
		w.HotKeys = append(w.HotKeys, shown)
	}
	w.judge(w.Risk*(1-sketchRisk), c.hot.powerSums(&w))
	return w
}

// estimate fills in the moments.
//
// The sample's size s is at most F0, so at most n−s requests are repeats, and
//
//	F∞ ≤ 1 + (n−s)        F2 = n + Σ f_x·(f_x−1) ≤ n + F∞·(n−s)
//
// With the hot keys, that confines F2 to an interval that cannot fail, and which
// is a single point for few keys or for keys that never repeat. Otherwise F2 is
// the sketch's estimate, and its upper estimate is that raised until it fails
// with chance at most δ/100.
//
// The interval depends a little on the order of the requests, and the sketch does
// not. So that a merge reports what one process would, the interval overrules
// the sketch only when that is plainly wrong, as when two heavy keys collide.
func (c *contents) estimate(w *Window) {
	if w.Requests == 0 {
		return
	}
	n, keyless := float64(w.Requests), float64(c.keyless)
	var f0, f2, sampled float64
	if c.sketch != nil {
		f0, f2, sampled = c.sketch.sample.f0(), c.sketch.f2(), float64(c.sketch.sample.size)
	}
	repeats := max(n-keyless-sampled, 0)
	fInf := min(max(float64(c.hot.fInf()), 1), 1+repeats)
	low, high := c.hot.f2(n - keyless)
	low, high = max(low+keyless, n), max(min(high+keyless, n+fInf*repeats), n)

	w.F2, w.F2Upper = high, high
	if c.hot.floor > 0 && repeats > 0 {
		w.F2 = min(max(f2+keyless, 0.99*low, n), 1.01*high)
		w.F2Upper = 1.25 * high
		if shortfall := f2Shortfall(w.Risk * sketchRisk); shortfall < 1 {
			w.F2Upper = min(w.F2Upper, w.F2/(1-shortfall))
		}
		w.F2, w.F2Upper = math.Round(w.F2), math.Ceil(w.F2Upper)
	}
	w.DistinctKeys = uint64(min(math.Round(f0)+keyless, n))

	// From the same identity, F∞·(F∞−1) ≤ F2 − n. That helps where the hot
	// keys' error is large beside any real count.
	w.FInfUpper = min(fInf, math.Ceil(0.5+math.Sqrt(0.25+w.F2Upper-n)))
}

func (c *contents) tally(by *Sketcher, showKeys bool) Tally {
	t := Tally{
		Premise: c.premise, MaxImbalance: c.maxImbalance, Keyless: c.keyless, Backends: slices.Clone(c.backends),
		Sketcher: by.id, Sketch: c.pack(showKeys), Latencies: packLatencies(c.latencies),
	}
	t.Candidates = max(t.Candidates, 1)
	return t
}

func (c *contents) repeated() []KeyCount {
	var keys []KeyCount
	for _, key := range c.hot.repeated() {
		if key.text != "" {
			keys = append(keys, KeyCount{Key: []byte(key.text), Requests: key.count})
		}
	}
	return keys
}
