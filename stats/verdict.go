package stats

import (
	"fmt"
	"math"
)

// Surprise says how unlikely it is that x or more of n independent trials succeed,
// each with chance p: by Chernoff's bound, that has chance at most e^−Surprise.
//
//	Surprise = x·ln(x/np) + (n−x)·ln((n−x)/(n−np))
//
// It is 0 when x is at most the mean.
func Surprise(x, n, p float64) float64 {
	switch {
	case x <= n*p || p >= 1:
		return 0
	case x >= n:
		return -n * math.Log(p)
	}
	return x*math.Log(x/(n*p)) + (n-x)*math.Log((n-x)/(n-n*p))
}

// seenRepeats is the F2 for each request from which keys plainly repeat. It is
// more than ten standard errors of the sketch above that of distinct keys.
const seenRepeats = 1.1

// verdict judges a window whose limits are known. Whether a load is within chance
// is asked of distinct keys placed at random. That is a yardstick and no promise,
// so it is the same for every family and any number of candidates.
func (w *Window) verdict() (Verdict, string) {
	switch {
	case len(w.Backends) == 0:
		return Balanced, "The pool has no backends."
	case w.Requests == 0 && w.Unhashed > 0:
		return Balanced, "No requests were hashed in this window: the rule for keyless ones placed them, outside the bounds."
	case w.Requests == 0:
		return Balanced, "No requests were hashed in this window."
	case len(w.Backends) == 1:
		return Balanced, "The pool has one backend, so there is nothing to balance."
	case w.Homes() == 1:
		return Balanced, "The pool has one backend besides its backups, so there is nothing to balance."
	}
	n, chance := float64(w.Requests), math.Log(float64(w.Homes())/w.Risk)
	var breached, hot, odd, fullest *Backend
	enough := false
	for i := range w.Backends {
		b := &w.Backends[i]
		if b.Share == 0 {
			continue
		}
		fullest, enough = fuller(fullest, b), enough || Surprise(n, n, b.Share) > chance
		switch load := float64(b.Hashed); {
		case load > b.Limit:
			breached = fuller(breached, b)
		case Surprise(load, n, b.Share) <= chance:
		case w.F2 >= seenRepeats*n || Surprise(load-w.repeatsAt(b), n, b.Share) <= chance:
			hot = fuller(hot, b)
		default:
			odd = fuller(odd, b)
		}
	}

	switch {
	case breached != nil:
		return Breach, fmt.Sprintf("%s is the home of %d requests, past its limit of %.0f, "+
			"so the seed is a rare one or the keys were chosen against it.", breached.Name, breached.Hashed, math.Floor(breached.Limit))
	case hot != nil && w.MaxImbalance > 0:
		return HotKeys, fmt.Sprintf("%s is the home of %.2f times its expected load %s; max_imbalance limits what it serves.",
			hot.Name, hot.ratio(), w.hotCause(hot))
	case hot != nil:
		return HotKeys, fmt.Sprintf("%s has %.2f times its expected load %s.", hot.Name, hot.ratio(), w.hotCause(hot))
	case odd != nil:
		return Balanced, fmt.Sprintf("%s has %.2f times its expected load. That is within its limit, "+
			"but more than chance gives, and no hot key was seen to explain it.", odd.Name, odd.ratio())
	case !enough:
		return Balanced, "There are too few requests in this window to judge the balance."
	}
	summary := fmt.Sprintf("The fullest backend, %s, has %.2f times its expected load, which is within chance.", fullest.Name, fullest.ratio())
	if w.Pinned+w.Sticky > 0 {
		summary += " That leaves out pinned and sticky requests."
	}
	return Balanced, summary
}

func fuller(a, b *Backend) *Backend {
	if a == nil || b.ratio() > a.ratio() {
		return b
	}
	return a
}

func (b *Backend) ratio() float64 { return float64(b.Hashed) / b.Expected }

// repeatsAt counts the requests that repeated a listed key whose home is b.
func (w *Window) repeatsAt(b *Backend) (repeats float64) {
	for _, key := range w.HotKeys {
		if key.Backend == b.Name {
			repeats += float64(key.Requests - 1)
		}
	}
	return repeats
}

// hotCause tells apart a key that is too large for any backend, which no seed can
// help, from smaller ones that happen to share a home.
func (w *Window) hotCause(b *Backend) string {
	for _, key := range w.HotKeys {
		if key.Backend == b.Name && float64(key.Requests) > b.Expected {
			return fmt.Sprintf("because one key makes %.3g%% of the requests, which no seed can spread",
				100*float64(key.Requests)/float64(w.Requests))
		}
	}
	return "because keys repeat"
}
