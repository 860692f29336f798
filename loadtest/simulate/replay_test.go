package simulate

import (
	"slices"
	"strings"
	"testing"

	"kwise/balancer"
	"kwise/internal/testkit"
)

func TestReplay_OfOneKeyByHand(t *testing.T) {
	const n = 4000
	r := run(t, repeated("hot", n), Options{Pools: []Pool{equal(4)}, Seeds: 20}).Replay
	near(t, "plain peak", r.Plain.PeakRatio.Min, 4, 0)
	near(t, "plain misses", r.Plain.ExtraMisses.Max, 0, 0)
	near(t, "peak after a reseed", r.Reseed.PeakRatio.Min, 4, 0)
	near(t, "misses of a reseed", r.Reseed.ExtraMisses.Max, 1./n, 0)
	// Of 32 in flight, a backend holds ⌈1.25·32/4⌉.
	near(t, "peak under the cap", r.MaxLoadFactor.PeakRatio.Mean, 10./8, 0.01)
	near(t, "peak under the limit", r.MaxImbalance.PeakRatio.Mean, 1, 0.005)
	near(t, "misses under the limit", r.MaxImbalance.ExtraMisses.Mean, 3./n, 1e-12)

	alone := run(t, repeated("hot", n), Options{Pools: []Pool{equal(4)}, Seeds: 20, Clients: 1}).Replay
	near(t, "peak under the cap, with one client", alone.MaxLoadFactor.PeakRatio.Min, 4, 0)
}

func TestReplay_FollowsTheOrderOfTheTraffic(t *testing.T) {
	keys := testkit.Zipf(1, 500, 1_000_000, 0)
	twice, inPairs := slices.Repeat(keys, 2), [][]byte{}
	for _, key := range keys {
		inPairs = append(inPairs, key, key)
	}
	misses := func(requests [][]byte) float64 {
		return run(t, requests, Options{Pools: []Pool{equal(8)}, Seeds: 1}).Replay.Reseed.ExtraMisses.Mean
	}
	near(t, "misses when every key returns after the reseed", misses(twice), 0.5*7/8, 0.02)
	near(t, "misses when none does", misses(inPairs), 0, 0.002)
}

func TestConclusion(t *testing.T) {
	skewed, even := testkit.Zipf(1, 8000, 300, 1), testkit.Zipf(1, 8000, 1_000_000, 0)
	configured, pinned := equal(8), weighted(1, 3)
	configured.Options.MaxImbalance = 1.1
	pinned.Options.Pins = []balancer.Pin{{Key: "pinned", Backend: "b0"}}
	for _, c := range []struct {
		requests [][]byte
		o        Options
		factor   float64
		want     []string
	}{
		{skewed, Options{Pools: []Pool{equal(8)}}, 1.05, []string{"Set max_imbalance: 1.05.", "room for 1,058 of the 8,000 requests"}},
		{skewed, Options{Pools: []Pool{equal(8)}, MaxImbalance: 1.25}, 1.25, []string{"Set max_imbalance: 1.25.", "1,258"}},
		{even, Options{Pools: []Pool{equal(2)}}, 0, []string{"Set nothing", "at a risk of 0.05"}},
		{even, Options{Pools: []Pool{equal(2), configured}, Compare: true}, 1.1, []string{"Keep max_imbalance: 1.1."}},
		{append(repeated("pinned", 3000), skewed...), Options{Pools: []Pool{pinned}}, 1.05, []string{"Pinned requests", "from 5,108 (b0) to 6,308 (b1) of the 11,000"}},
	} {
		c.o.Seeds = 100
		report := run(t, c.requests, c.o)
		text, page, _ := render(t, report)
		opening, _, _ := strings.Cut(text, "\n\n")
		for _, want := range c.want {
			if !strings.Contains(strings.ReplaceAll(opening, "\n", " "), want) || !strings.Contains(page, want) {
				t.Errorf("%q is missing from the page, or from the opening:\n%s", want, opening)
			}
		}
		if got := report.Conclusion.MaxImbalance; got != c.factor {
			t.Errorf("%s: the advice is %v, want %v", opening, got, c.factor)
		}
	}
}
