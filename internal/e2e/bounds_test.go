//go:build linux

package e2e

import (
	"fmt"
	"math"
	"testing"

	"kwise/internal/admin"
	"kwise/internal/testkit"
)

// truth describes a trace exactly, with its limits for 8 equal backends at risk
// 0.05 under an 8-wise independent hash.
type truth struct{ f0, f2, chebyshev, moment float64 }

// workOut follows the formulas, and shares no code with the stats package.
func workOut(keys [][]byte) (exact truth) {
	const p, risk, order = 1.0 / 8, 0.05 / 8, 8
	counts := map[string]float64{}
	for _, key := range keys {
		counts[string(key)]++
	}
	var sums [order + 1]float64 // of the counts' powers
	for _, f := range counts {
		for j := range sums {
			sums[j] += math.Pow(f, float64(j))
		}
	}
	exact.f0, exact.f2 = sums[0], sums[2]
	mean := p * float64(len(keys))
	exact.chebyshev, exact.moment = mean+math.Sqrt(p*(1-p)*exact.f2/risk), math.Inf(1)

	// Every raw moment of a Bernoulli(p) is p, which gives its cumulants κ.
	kappa, moments := [order + 1]float64{1: p}, [order + 1]float64{0: 1}
	for m := 2; m <= order; m++ {
		kappa[m] = p
		for j := 1; j < m; j++ {
			kappa[m] -= choose(m-1, j-1) * kappa[j] * p
		}
		for j := 2; j <= m; j++ {
			moments[m] += choose(m-1, j-1) * kappa[j] * sums[j] * moments[m-j]
		}
		if m >= 4 && m%2 == 0 {
			exact.moment = min(exact.moment, mean+math.Pow(moments[m]/risk, 1/float64(m)))
		}
	}
	return exact
}

func choose(n, k int) float64 {
	if k == 0 {
		return 1
	}
	return choose(n-1, k-1) * float64(n) / float64(k)
}

func TestReportOnRecordedTraces(t *testing.T) {
	for name, published := range map[string]truth{
		"shop-products": {20_484, 12_552_034, 24_335.7, 13_828.8},
		"blog-paths":    {1_498, 2_356_722, 7_672.0, 3_220.3},
	} {
		t.Run(name, func(t *testing.T) {
			keys := testkit.Trace(t, name)
			if got, want := fmt.Sprintf("%.1f", workOut(keys)), fmt.Sprintf("%.1f", published); got != want {
				t.Fatalf("worked out %s for the trace, want %s", got, want)
			}
			checkReport(t, keys, published)
		})
	}
}

func TestReportOnZipfKeys(t *testing.T) {
	keys := testkit.Zipf(1, 40_000, 20_000, 0.8)
	checkReport(t, keys, workOut(keys))
}

func checkReport(t *testing.T, keys [][]byte, exact truth) {
	backends := startBackends(t, 8)
	k := run(t, config(backends, oneWindow()))
	homes := map[string]string{}
	for i, backend := range k.replay(keys) {
		if home, seen := homes[string(keys[i])]; seen && home != backend {
			t.Fatalf("key %q went to both %s and %s", keys[i], home, backend)
		}
		homes[string(keys[i])] = backend
	}

	w := decode[admin.Stats](t, fleet{k}.succeed("stats", "--json")).Pools["web"].Current
	if int(w.Requests) != len(keys) || len(w.Backends) != len(backends) {
		t.Fatalf("got %d requests on %d backends, want %d on %d", w.Requests, len(w.Backends), len(keys), len(backends))
	}
	mean := float64(len(keys)) / float64(len(backends))
	var loads []uint64
	var variance float64
	for i, b := range w.Backends {
		own := uint64(backends[i].requests.Load())
		if b.Served != own || b.Hashed != own {
			t.Errorf("%s counted %d requests, but served is %d and hashed %d", b.Name, own, b.Served, b.Hashed)
		}
		loads = append(loads, own)
		variance += math.Pow(float64(own)-mean, 2) / float64(len(backends))
	}
	t.Logf("%d requests; the backends counted %v; verdict %s", w.Requests, loads, w.Verdict)
	if math.Abs(w.Variance/variance-1) > 1e-9 {
		t.Errorf("got variance %f, want %f", w.Variance, variance)
	}

	estimate := func(name string, got, want float64) {
		t.Logf("%s %.0f, exactly %.0f: %+.2f%%", name, got, want, 100*(got/want-1))
		if math.Abs(got/want-1) > 0.03 {
			t.Errorf("%s is off by more than 3%%", name)
		}
	}
	estimate("F2", w.F2, exact.f2)
	estimate("F0", float64(w.DistinctKeys), exact.f0)

	limit := func(name string, got, want float64) {
		ratio := (got - mean) / (want - mean)
		t.Logf("%s limit %.1f, exactly %.1f: %.3f times as far above the mean", name, got, want, ratio)
		if ratio < 1 || ratio > 1.25 {
			t.Errorf("the %s limit is not 1 to 1.25 times as far above the mean", name)
		}
	}
	limit("Chebyshev", w.Bounds.Chebyshev.Limit, exact.chebyshev)
	if w.Bounds.Moment == nil {
		t.Fatal("there is no moment bound")
	}
	limit("moment", w.Bounds.Moment.Limit, exact.moment)
	if !w.Bounds.Markov.Vacuous {
		t.Errorf("Markov's limit of %.0f is not called vacuous", w.Bounds.Markov.Limit)
	}
}
