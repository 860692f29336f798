package balancer

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"kwise/stats"
)

// The thresholds of the findings about load. docs/status.md lists them.
const (
	fewRequests = 100
	fewExcess   = 25 // requests over a backend's share

	// A window this young may hold one client's burst and little else.
	youngWindow = 3 * time.Second

	// Until it is this old, a window is not called uneven against the word of a
	// much fuller one before it.
	grownWindow = 10 * time.Second

	// Any excess is a breach in a window that is long enough. Below this many
	// times the mean, it harms nobody.
	harmlessBreach = 1.05
)

// loadFindings judges how requests were spread in the open window and in the last
// closed one, which may be the zero Window. The closed one counts until the open
// one has enough requests to speak for itself.
func (s Setup) loadFindings(open, last stats.Window, held standing) []Finding {
	if open.Homes() < 2 {
		return nil
	}
	windows := []stats.Window{last, open}
	if outgrows(open, last, youngWindow) {
		windows = windows[1:]
	}
	return slices.Concat(s.oneKey(windows, held), s.breach(open, last), s.uneven(open, last, held))
}

// outgrows reports whether the open window can be judged without the closed one.
func outgrows(open, last stats.Window, age time.Duration) bool {
	n := open.AllRequests()
	return n >= fewRequests && (n >= last.AllRequests()/2 || open.End.Sub(open.Start) >= age)
}

// homed counts the requests whose home was b.
func homed(b stats.Backend) uint64 { return b.Hashed + b.Pinned + b.Sticky + b.Unhashed }

func (s Setup) oneKey(windows []stats.Window, held standing) []Finding {
	var n uint64
	var top stats.HotKey
	counts := map[string]uint64{} // a rollover, too, lists a key twice
	for _, w := range windows {
		n += w.AllRequests()
		for _, key := range w.HotKeys {
			if counts[key.Fingerprint] += key.Requests; counts[key.Fingerprint] > top.Requests {
				top, top.Requests = key, counts[key.Fingerprint]
			}
		}
	}
	if n < fewRequests || float64(n-top.Requests)*held.bar(KindOneKey, top.Backend) > (1-nearlyAll)*float64(n) {
		return nil
	}
	return []Finding{finding(KindOneKey, StatusWarning, top.Backend,
		"One key makes %s of %d requests, and its home is %s. %s", percent(top.Requests, n), n, top.Backend, s.forOneKey())}
}

func (s Setup) breach(open, last stats.Window) []Finding {
	w := open
	if open.Verdict != stats.Breach && open.Requests < last.Requests {
		w = last
	}
	var worst stats.Backend
	ratio := min(harmlessBreach, s.UnevenAbove)
	for _, b := range w.Backends {
		if load := float64(b.Hashed); w.Verdict == stats.Breach && load > b.Limit && load > ratio*b.Expected {
			worst, ratio = b, load/b.Expected
		}
	}
	if worst.Name == "" {
		return nil
	}
	return []Finding{finding(KindBreach, StatusWarning, worst.Name,
		"%s is the home of %.2f times its share of requests, past its limit: the seed is a rare one, or the keys were chosen against it. %s",
		worst.Name, ratio, s.forBreach(w.SeedFingerprint != open.SeedFingerprint))}
}

// load is what a backend served, and what would have been fair, of some requests.
type load struct{ served, fair, of float64 }

func (l load) plus(other load) load {
	return load{l.served + other.served, l.fair + other.fair, l.of + other.of}
}

// above says how unlikely the load is for a backend that is due ratio times its
// share, and below says the same of a load that falls short.
func (l load) above(ratio float64) float64 { return stats.Surprise(l.served, l.of, ratio*l.fair/l.of) }
func (l load) below(ratio float64) float64 {
	return stats.Surprise(l.of-l.served, l.of, max(1-ratio*l.fair/l.of, 1e-9))
}

// loads shares a window's served requests among the backends that were there to
// take them. One that was out for a time is left out, or its absence would make
// all the others look overloaded. So are backups, which have no share. What a rule
// for keyless requests gave a backend is fair by that rule, however much it is.
func loads(w stats.Window) map[string]load {
	var outages uint64
	for _, cause := range []Cause{DivertedDown, DivertedDraining, DivertedSlowStart, DivertedRetry, DivertedBackup} {
		outages += w.Diverted[cause.String()]
	}
	present := slices.DeleteFunc(slices.Clone(w.Backends), func(b stats.Backend) bool {
		served := float64(b.Served)
		// One that refuses connections is absent too, though nothing has taken it out.
		missed := outages > 0 && (served == 0 && b.Failed > 0 || served < 0.99*float64(homed(b)))
		return b.Share == 0 || served < b.Share*float64(w.AllRequests()) && (b.WasOut || missed)
	})
	var served, dealt, shares float64
	for _, b := range present {
		served, dealt, shares = served+float64(b.Served), dealt+float64(min(b.Unhashed, b.Served)), shares+b.Share
	}
	byName := make(map[string]load, len(present))
	for _, b := range present {
		byName[b.Name] = load{float64(b.Served), float64(min(b.Unhashed, b.Served)) + (served-dealt)*b.Share/shares, served}
	}
	return byName
}

// uneven finds the fullest backend that is over the threshold, and beyond noise, in
// the two windows together. The open window overrules that when it is old enough,
// and shows that the load has changed.
func (s Setup) uneven(open, last stats.Window, held standing) []Finding {
	type excess struct {
		name   string
		ratio  float64
		window *stats.Window // that shows it best
	}
	var over []excess
	now, before, noise := loads(open), loads(last), beyondNoise(len(open.Backends))
	for _, b := range open.Backends {
		bar := held.bar(KindUneven, b.Name)
		threshold := 1 + (s.UnevenAbove-1)*(0.6+0.4*bar)
		own, window := now[b.Name], &open
		l := own.plus(before[b.Name])
		switch {
		case outgrows(open, last, grownWindow) && own.of > 0 && own.above(threshold) >= noise:
			l = own
		case outgrows(open, last, youngWindow) && own.of > 0 && own.served <= threshold*own.fair &&
			(own.of >= l.of/2 || own.below(l.served/l.fair) >= noise):
			continue
		case own.served-own.fair < (l.served-l.fair)/2:
			window = &last
		}
		if l.fair > 0 && l.of >= fewRequests && l.served-l.fair >= fewExcess && l.served > threshold*l.fair && l.above(1) >= bar*noise {
			over = append(over, excess{b.Name, l.served / l.fair, window})
		}
	}
	if len(over) == 0 {
		return nil
	}
	worst := slices.MaxFunc(over, func(a, b excess) int { return cmp.Compare(a.ratio, b.ratio) })
	others := ""
	if len(over) > 1 {
		others = fmt.Sprintf(", and is the fullest of %d that are overloaded", len(over))
	}
	return []Finding{finding(KindUneven, StatusWarning, worst.name, "%s serves %.2f times its share of requests%s. %s",
		worst.name, worst.ratio, others, s.whyUneven(worst.name, *worst.window, open))}
}

// whyUneven names the largest part of a backend's excess in w, and its remedy.
func (s Setup) whyUneven(name string, w, open stats.Window) string {
	i := slices.IndexFunc(w.Backends, func(b stats.Backend) bool { return b.Name == name })
	if i < 0 {
		return ""
	}
	b := w.Backends[i]
	hashed, pinned := float64(b.Hashed)-b.Expected, float64(b.Pinned)-b.Share*float64(w.Pinned)
	sticky, diverted := float64(b.Sticky)-b.Share*float64(w.Sticky), float64(b.Served)-float64(homed(b))
	var top stats.HotKey
	if j := slices.IndexFunc(w.HotKeys, func(key stats.HotKey) bool { return key.Backend == name }); j >= 0 {
		top = w.HotKeys[j]
	}
	switch {
	case pinned > max(hashed, sticky, diverted):
		return fmt.Sprintf("Pinned keys make %s of its load. %s", percent(b.Pinned, homed(b)), s.forPins())
	case sticky > max(hashed, diverted):
		return fmt.Sprintf("Sticky sessions make %s of its load. %s", percent(b.Sticky, homed(b)), s.forSessions())
	case diverted > hashed:
		return "It takes the requests that other backends were too busy or unable to take: look at those."
	case w.MaxImbalance != s.MaxImbalance:
		return "That was before max_imbalance changed."
	case w.Verdict == stats.Breach:
		return "That is the breach of its limit."
	case float64(top.Requests) >= nearlyAll*float64(w.AllRequests()):
		return "Nearly all requests have one key: see to that first."
	case float64(top.Requests) > hashed/2:
		return fmt.Sprintf("One key makes %.3g%% of all requests. %s",
			100*float64(top.Requests)/float64(w.AllRequests()), s.forHotKeys())
	case w.Verdict == stats.HotKeys:
		return "Keys that repeat share it as their home. " + s.forHotKeys()
	case w.SeedFingerprint != open.SeedFingerprint:
		return "No hot key explains that, and the seed has changed since."
	}
	return "No hot key explains that. " + s.forSeed()
}
