package balancer

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"kwise/hashfam"
)

// testLayouts reach every way of finding a home: equal and unequal weights, with
// few backends and with many, and weights from both ends of their range.
func testLayouts() map[string][]Backend {
	twoClasses := equalBackends(300)
	for i := range 100 {
		twoClasses[3*i].Weight = 5
	}
	return map[string][]Backend{
		"1": equalBackends(1), "2": equalBackends(2), "9": equalBackends(9), "100": equalBackends(100),
		"1001": equalBackends(1001), "1:2:5": weighted(1, 2, 5), "rising 20": risingBackends(20),
		"rising 500": risingBackends(500), "two classes": twoClasses,
		"extremes": weighted(minWeight, maxWeight, 0.01, maxWeight/3, 1000),
	}
}

func TestShortcutsAgreeWithRankingEveryBackend(t *testing.T) {
	for name, backends := range testLayouts() {
		l, r := mustLayout(t, backends), rand.New(rand.NewPCG(1, 2))
		for range trials(10, 1) * min(2000, 150_000/len(backends)) {
			value, mask := r.Uint64(), r.Uint64()|r.Uint64()
			accept := func(i int) bool { return mask>>(i%64)&1 == 0 }
			point, home, accepted := pointOf(value), 0, -1
			var homeRank, acceptedRank rank
			for i := range backends {
				its := l.rank(point, i)
				if i == 0 || its.before(homeRank) {
					home, homeRank = i, its
				}
				if accept(i) && (accepted < 0 || its.before(acceptedRank)) {
					accepted, acceptedRank = i, its
				}
			}
			if got := l.home(Rendezvous, value); got != home {
				t.Fatalf("%s: home of %#x = %d, want %d", name, value, got, home)
			}
			if got := l.best(point, accept); got != accepted {
				t.Fatalf("%s: first accepted for %#x = %d, want %d", name, value, got, accepted)
			}
		}
	}
}

// checkShares fails if counts are unlikely for the shares, by Pearson's test at
// five standard deviations, or if any one count is six off.
func checkShares(t *testing.T, what string, counts []int, shares []float64) {
	t.Helper()
	var n, chi2, cells float64
	for _, c := range counts {
		n += float64(c)
	}
	for i, c := range counts {
		want := n * shares[i]
		off := float64(c) - want
		if math.Abs(off) > 6*math.Sqrt(want)+2 {
			t.Errorf("%s: backend %d has %d, want about %.1f", what, i, c, want)
		}
		if want > 5 {
			chi2, cells = chi2+off*off/want, cells+1
		}
	}
	if chi2 > cells+5*math.Sqrt(2*cells) {
		t.Errorf("%s: χ² = %.0f over %.0f backends", what, chi2, cells)
	}
}

func TestSharesFollowWeights(t *testing.T) {
	for name, backends := range testLayouts() {
		for _, placement := range []Placement{Rendezvous, Modulo} {
			l, r := mustLayout(t, backends), rand.New(rand.NewPCG(3, 4))
			counts, shares := make([]int, len(backends)), make([]float64, len(backends))
			for range trials(300_000, 10_000) {
				counts[l.home(placement, r.Uint64()>>3)]++
			}
			for i, b := range l.shares(placement) {
				shares[i] = b.Share
			}
			checkShares(t, name+" "+string(placement), counts, shares)
		}
	}
}

func TestAFailedBackendsKeysSpreadByWeight(t *testing.T) {
	l := mustLayout(t, weighted(4, 1, 1, 2, 4))
	for _, placement := range []Placement{Rendezvous, Modulo} {
		counts, r := make([]int, 5), rand.New(rand.NewPCG(5, 6))
		for range 100_000 {
			if value := r.Uint64(); l.home(placement, value) == 0 {
				counts[l.order(pointOf(value), 0)[1]]++
			}
		}
		checkShares(t, string(placement), counts, []float64{0, 1. / 8, 1. / 8, 2. / 8, 4. / 8})
	}
}

func TestNegLog2IsCloseAndNeverRises(t *testing.T) {
	r := rand.New(rand.NewPCG(7, 8))
	scores := []uint64{1, 2, 3, 1<<51 - 1, 1 << 51, 1<<52 - 1}
	for range 20_000 {
		score := max(r.Uint64()>>(indexBits+r.IntN(scoreBits)), 1)
		edge := max(score&^(1<<39-1), 2) // of a segment of the table
		scores = append(scores, score, 1<<52-score, edge, edge-1)
	}
	slices.Sort(scores)
	last := uint64(math.MaxUint64)
	for _, score := range scores {
		got := negLog2(score)
		want := -math.Log2(float64(score) / (1 << scoreBits))
		if off := float64(got)/(1<<logBits) - want; off < -1e-13 || off > 1.1e-8 || got > last {
			t.Fatalf("negLog2(%d) = %d after %d, and is off by %g", score, got, last, off)
		}
		last = got
	}
}

func TestDistinctKeysSpreadEvenly(t *testing.T) {
	keys := sequential(100_000)
	for _, family := range hashfam.Names() {
		if quick() && family != "polynomial" {
			continue
		}
		p, clock := newPool(t, Options{Backends: equalBackends(16), Family: family})
		send(p, clock.Now(), keys)
		w := p.Report().Current
		t.Logf("%s: max/mean %.4f", family, maxOverMean(w))
		if maxOverMean(w) > 1.05 || w.Verdict != "balanced" {
			t.Errorf("%s: max/mean = %.4f and the verdict is %s, want at most 1.05 and balanced", family, maxOverMean(w), w.Verdict)
		}
	}
}

func TestChangesOfMembershipMoveOnlyTheKeysThatMust(t *testing.T) {
	keys := sequential(10_000)
	oneHeavy := equalBackends(16)
	oneHeavy[3].Weight = 3 // without it, the others take the path for equal weights
	for _, backends := range [][]Backend{equalBackends(16), risingBackends(16), oneHeavy, equalBackends(249)} {
		with := func(list []Backend) []string { return homes(mustMapping(t, Options{Backends: list}, 0, 0), keys) }
		before, changed := with(backends), backends[3].Name

		shuffled := slices.Clone(backends)
		slices.Reverse(shuffled)
		if share := moved(before, with(shuffled)); share != 0 {
			t.Errorf("reordering moved %v of the keys", share)
		}
		for i, home := range with(slices.Delete(slices.Clone(backends), 3, 4)) {
			if (home != before[i]) != (before[i] == changed) {
				t.Fatalf("removing %s moved key %d from %s to %s", changed, i, before[i], home)
			}
		}
		heavier := slices.Clone(backends)
		heavier[3].Weight = 7
		after := with(heavier)
		for i, home := range after {
			if home != before[i] && home != changed {
				t.Fatalf("raising the weight of %s moved key %d from %s to %s", changed, i, before[i], home)
			}
		}
		if moved(before, after) == 0 {
			t.Error("raising a weight moved no key")
		}
	}
}

func TestModuloIsTheTextbookRule(t *testing.T) {
	for _, c := range []struct {
		backends []Backend
		want     string
	}{
		{equalBackends(3), "[0 1 2 0 1 2 0 1]"},
		{weighted(2, 4), "[0 1 1 0 1 1 0 1]"},
		{weighted(1.5, 1), "[0 0 0 1 1 0 0 0]"},
	} {
		l, got := mustLayout(t, c.backends), make([]int, 8)
		for value := range got {
			got[value] = l.home(Modulo, uint64(value))
		}
		if fmt.Sprint(got) != c.want {
			t.Errorf("%v: homes of 0 to 7 are %v, want %s", c.backends, got, c.want)
		}
	}
}
