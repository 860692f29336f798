package stats

import (
	"fmt"
	"math"
)

// findings keeps the backends that a verdict may have to name: of each kind,
// the one that is furthest over its expected load.
type findings struct {
	breached, hot, fullest *Backend

	// lowest is the lowest limit that distinct keys would give any backend.
	lowest float64
}

func (f *findings) add(b *Backend, distinctLimit float64) {
	if f.fullest == nil || distinctLimit < f.lowest {
		f.lowest = distinctLimit
	}
	f.fullest = fuller(f.fullest, b)
	if float64(b.Hashed) > b.Limit {
		f.breached = fuller(f.breached, b)
	}
	if float64(b.Hashed) > distinctLimit {
		f.hot = fuller(f.hot, b)
	}
}

func fuller(a, b *Backend) *Backend {
	if a == nil || b.ratio() > a.ratio() {
		return b
	}
	return a
}

func (b *Backend) ratio() float64 { return float64(b.Hashed) / b.Expected }

func (f *findings) verdict(w *Window) (Verdict, string) {
	switch {
	case len(w.Backends) == 0:
		return Balanced, "The pool has no backends."
	case w.Requests == 0:
		return Balanced, "No requests were hashed in this window."
	case len(w.Backends) == 1:
		return Balanced, "The pool has one backend, so there is nothing to balance."
	case f.breached != nil:
		b := f.breached
		return Breach, fmt.Sprintf("%s is the home of %d requests, past its limit of %.0f, "+
			"so the seed is a rare one or the keys were chosen against it: reseed.", b.Name, b.Hashed, math.Floor(b.Limit))
	case f.hot != nil:
		return HotKeys, fmt.Sprintf("%s has %.2f times its expected load %s", f.hot.Name, f.hot.ratio(), hotAdvice(w, f.hot))
	case f.lowest >= float64(w.Requests):
		return Balanced, "There are too few requests in this window to judge the balance."
	}
	return Balanced, fmt.Sprintf("The fullest backend, %s, has %.2f times its expected load, "+
		"which is within chance: nothing to do.", f.fullest.Name, f.fullest.ratio())
}

// hotAdvice tells apart a key that is too large for any backend, which no seed
// can help, from smaller ones that happen to share a home.
func hotAdvice(w *Window, b *Backend) string {
	for _, key := range w.HotKeys {
		if key.Backend == b.Name && float64(key.Requests) > b.Expected {
			return fmt.Sprintf("because one key makes %.3g%% of the requests, which no seed can spread: set max_load_factor.",
				100*float64(key.Requests)/float64(w.Requests))
		}
	}
	return "because keys repeat: set max_load_factor to spill the excess, or reseed.candidates to search for a more even seed."
}
