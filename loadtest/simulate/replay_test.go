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
	near(t, "peak under the limit", r.MaxImbalance.PeakRatio.Mean, 1.05, 33./1000)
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

func TestReplay_BurstsAddUpOverReplicas(t *testing.T) {
	// On 64 backends, 1,000 requests for one key are little more than the bursts.
	const n, k = 1000, 64
	var last float64
	for _, c := range []struct{ replicas, burst int }{{1, 8}, {1, 64}, {8, 64}} {
		pool := equal(k)
		pool.Options.MaxImbalance, pool.Options.ImbalanceBurst = 1.05, c.burst
		r := run(t, repeated("hot", n), Options{Pools: []Pool{pool}, Seeds: 1, Replicas: c.replicas, Clients: 1})
		fullest, capacity := r.Replay.MaxImbalance.PeakRatio.Max*n/k, r.Conclusion.Capacities[0].Requests
		if want := uint64(16 + c.replicas*(c.burst+1)); capacity != want || fullest > float64(want) || fullest <= last {
			t.Errorf("%+v: the fullest backend had %v, after %v, and room for %d; want room for %d", c, fullest, last, capacity, want)
		}
		last = fullest
	}
}

func TestReplay_MissesFollowTheSizeOfTheCaches(t *testing.T) {
	var cycle [][]byte
	for _, key := range strings.Fields("a b c d") {
		cycle = append(cycle, []byte(key))
	}
	for size, want := range map[int]float64{0: 0.04, 4: 0.04, 3: 1} {
		r := run(t, slices.Repeat(cycle, 25), Options{Pools: []Pool{equal(1)}, Seeds: 1, CacheKeys: size})
		near(t, "misses", r.Replay.Plain.Misses.Mean, want, 1e-9)
	}
}

func TestReplay_KeepsBothLimitsOfAPool(t *testing.T) {
	pool := equal(8)
	pool.Options.MaxImbalance, pool.Options.MaxLoadFactor = 3, 1.1
	r := run(t, testkit.Zipf(1, 4000, 300, 1), Options{Pools: []Pool{pool}, Seeds: 1}).Replay
	if both := r.MaxImbalance; both.WithLoadFactor != 1.1 || both.PeakRatio.Max > 1.3 || r.Plain.PeakRatio.Mean < 1.5 {
		t.Errorf("got %+v, against %+v without limits", both, r.Plain.PeakRatio)
	}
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
		{skewed, Options{Pools: []Pool{equal(8)}}, 1.05, []string{"Set max_imbalance: 1.05.", "room for 1,083 of the 8,000 requests"}},
		{skewed, Options{Pools: []Pool{equal(8)}, MaxImbalance: 1.25}, 1.25, []string{"Set max_imbalance: 1.25.", "1,283"}},
		{even, Options{Pools: []Pool{equal(2)}}, 0, []string{"Set nothing", "at a risk of 0.05"}},
		{even, Options{Pools: []Pool{equal(2), configured}, Compare: true}, 1.1, []string{"Keep max_imbalance: 1.1."}},
		{append(repeated("pinned", 3000), skewed...), Options{Pools: []Pool{pinned}}, 1.05, []string{"Pinned requests", "from 5,133 (b0) to 6,333 (b1) of the 11,000"}},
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
		for _, want := range []string{"Over every interval", "a purge must reach them all"} {
			if advised := c.factor != 0; strings.Contains(text, want) != advised || strings.Contains(page, want) != advised {
				t.Errorf("%s: %q must come with max_imbalance, and only with it", opening, want)
			}
		}
		if got := report.Conclusion.MaxImbalance; got != c.factor {
			t.Errorf("%s: the advice is %v, want %v", opening, got, c.factor)
		}
	}
}
