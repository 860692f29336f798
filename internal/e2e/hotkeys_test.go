//go:build linux

package e2e

import (
	"math"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/stats"
)

// halfHot returns distinct keys, with every other one replaced by "hot".
func halfHot(n int) [][]byte {
	keys := distinctKeys(n)
	for i := 0; i < n; i += 2 {
		keys[i] = []byte("hot")
	}
	return keys
}

// cappedBackends returns backends of unequal weight, and the cap of each at a
// factor of 1.25 with so many requests in flight.
func cappedBackends(t *testing.T) (backends []*backend, capOf func(b *backend, inFlight int) int64) {
	backends = startBackends(t, 7)
	backends[0].weight = 2
	return backends, func(b *backend, inFlight int) int64 {
		return int64(math.Ceil(1.25 * float64(inFlight*b.weight) / 8))
	}
}

func peaks(backends []*backend) (peaks []int64) {
	for _, b := range backends {
		peaks = append(peaks, b.peak.Load())
	}
	return peaks
}

func TestLoadCapHoldsAsRequestsPileUp(t *testing.T) {
	t.Parallel()
	keys := halfHot(128)
	pileUp := func(factor string) (violations int) {
		backends, capOf := cappedBackends(t)
		k := run(t, config(backends, "max_load_factor: "+factor))
		for i, key := range keys {
			k.connect().send(http.MethodGet, pathHold, key)
			awaitHeld(t, backends, i+1)
			if slices.ContainsFunc(backends, func(b *backend) bool { return b.inFlight.Load() > capOf(b, i+1) }) {
				violations++
			}
		}
		t.Logf("max_load_factor %s: a backend was over the cap for 1.25 after %d of %d arrivals", factor, violations, len(keys))
		return violations
	}
	if pileUp("1.25") != 0 {
		t.Error("a backend passed its cap")
	}
	if pileUp("off") == 0 {
		t.Error("this traffic needs no cap, so it tests nothing")
	}
}

func TestLoadCapHoldsUnderLoad(t *testing.T) {
	backends, capOf := cappedBackends(t)
	k, keys := run(t, config(backends, "max_load_factor: 1.25")), halfHot(10_000)
	fleet{k}.each(len(keys), func(i int, clients []*client) error {
		clients[0].send(http.MethodGet, pathSlow, keys[i])
		return clients[0].receive().err
	})
	spilt := k.report().DivertedTotal["load_cap"]
	t.Logf("%d connections: the backends saw at most %v at once, against caps of %d for the first and %d for the rest; %d of %d requests spilt",
		connections, peaks(backends), capOf(backends[0], connections), capOf(backends[1], connections), spilt, len(keys))
	for _, b := range backends {
		if b.peak.Load() > capOf(b, connections) {
			t.Errorf("%s passed its cap", b.name)
		}
	}
	if spilt == 0 {
		t.Error("no diversion was put down to the cap")
	}
}

const onBreach = "reseed: {on_breach: true}"

func TestChosenKeysBreachAndAReseedSpreadsThem(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 4)
	scout := run(t, config(backends))
	var chosen [][]byte
	for i := 0; len(chosen) < 400 && i < 4000; i++ {
		if key := []byte("chosen-" + strconv.Itoa(i)); scout.explain(key).Home == backends[0].name {
			chosen = append(chosen, key)
		}
	}

	withLead(t, time.Second, func(lead time.Duration) bool {
		period, end := periodEndingIn(lead)
		k := run(t, config(backends, windowOf(period), onBreach))
		k.replay(chosen)
		if !time.Now().Before(end) {
			return false
		}
		sleepUntil(end)
		k.AwaitLog(1, "cause=breach")
		k.replay(chosen)

		report := k.report()
		first, next := report.History[0], report.Current
		t.Logf("%d chosen keys: %s at max/mean %.2f under draw %d, then %s at %.2f under draw %d",
			len(chosen), first.Verdict, maxOverMean(first), first.Draw, next.Verdict, maxOverMean(next), next.Draw)
		if first.Verdict != stats.Breach || int(first.Backends[0].Served) != len(chosen) {
			t.Errorf("want a breach, with every key on %s: %s", backends[0].name, first.Summary)
		}
		if report.ReseedsTotal["breach"] != 1 || next.Draw != 1 {
			t.Errorf("got reseeds %v, want one for the breach", report.ReseedsTotal)
		}
		if next.Verdict != stats.Balanced || int(next.Requests) != len(chosen) || maxOverMean(next) > 1.3 {
			t.Errorf("want an even window of all the keys: %s", next.Summary)
		}
		wantText(t, "the log", k.Log(), "replicas")
		return true
	})
}

func TestOneHotKeyCausesNoReseed(t *testing.T) {
	t.Parallel()
	backends, keys := startBackends(t, 4), halfHot(1000)
	withLead(t, time.Second, func(lead time.Duration) bool {
		period, end := periodEndingIn(lead)
		k := run(t, config(backends, windowOf(period), onBreach))
		k.replay(keys)
		if !time.Now().Before(end) {
			return false
		}
		sleepUntil(end)
		testkit.Eventually(t, "the window to close", func() bool { return len(k.report().History) > 0 })
		time.Sleep(time.Second) // four of the ticks on which a breach is answered

		report, hot := k.report(), k.explain([]byte("hot"))
		w := report.History[0]
		t.Logf("%s at max/mean %.2f; reseeds %v; %s", w.Verdict, maxOverMean(w), report.ReseedsTotal, w.Summary)
		if w.Verdict != stats.HotKeys || report.Seed.Draw != 0 || report.ReseedsTotal["breach"] != 0 {
			t.Error("want hot_keys and no reseed")
		}
		if len(w.HotKeys) == 0 || w.HotKeys[0].Fingerprint != hot.Fingerprint || w.HotKeys[0].Backend != hot.Home || w.HotKeys[0].Key != "" {
			t.Errorf("got hot keys %+v, want the first to be %s on %s, without its text", w.HotKeys, hot.Fingerprint, hot.Home)
		}
		wantText(t, "kwise stats", fleet{k}.succeed("stats", "--last"), "max_imbalance", hot.Fingerprint)
		return true
	})
}
