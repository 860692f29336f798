package stats

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"math/bits"
	"math/rand/v2"
	"strings"
	"testing"
)

// loaded returns backends of equal share with the given loads.
func loaded(loads ...uint64) []Backend {
	backends := make([]Backend, len(loads))
	for i, load := range loads {
		backends[i] = Backend{Name: fmt.Sprint("b", i), Share: 1 / float64(len(loads)), Hashed: load}
	}
	return backends
}

func distinctKeys(n uint64) Moments { return Moments{F0: n, F2: float64(n), FInf: 1} }

func near(got, want, relative float64) bool { return math.Abs(got-want) <= relative*math.Abs(want) }

// The moments are those of two public traces, and the limits were worked out
// from them independently of this package.
func TestLimitsMatchReferenceValues(t *testing.T) {
	for _, c := range []struct {
		n                        uint64
		m                        Moments
		chebyshev, fourth, eight float64
	}{
		{76_118, Moments{20_484, 12_552_034, 1421}, 24_335.7, 15_216.9, 14_351.1},
		{10_000, Moments{1498, 2_356_722, 807}, 7672.0, 3782.4, 3502.2},
	} {
		bounds := func(d int) Bounds {
			return Evaluate(loaded(c.n, 0, 0, 0, 0, 0, 0, 0), c.m, Premise{Independence: d, Risk: 0.05}).Bounds
		}
		b := bounds(8)
		got := fmt.Sprintf("%.1f %.1f %.1f", b.Chebyshev.Limit, bounds(5).Moment.Limit, b.Moment.Limit)
		if want := fmt.Sprintf("%.1f %.1f %.1f", c.chebyshev, c.fourth, c.eight); got != want {
			t.Errorf("limits = %s, want %s", got, want)
		}
		if !b.Markov.Vacuous || b.Markov.Limit != float64(c.n) || b.Chebyshev.Vacuous || b.Moment.Order != 8 || bounds(3).Moment != nil {
			t.Errorf("got %+v and %+v", b, b.Moment)
		}
	}
}

func TestBoundsByHand(t *testing.T) {
	// μ = 2500, σ² = 1875, and M_4 = |κ_4|·n + 3σ⁴ with κ_4 = pq(1−6pq).
	backends, m4 := loaded(2700, 2500, 2400, 2400), 234.375+3*1875*1875
	w := Evaluate(backends, distinctKeys(10_000), Premise{Independence: 4, Risk: 0.5})
	searched := Evaluate(backends, distinctKeys(10_000), Premise{Independence: 4, Risk: 0.5, Candidates: 2})
	for name, c := range map[string][2]float64{
		"variance":            {w.Variance, 15_000},
		"expected variance":   {w.ExpectedVariance, 1875},
		"markov tail_one":     {w.Bounds.Markov.TailOne, 2500. / 2700},
		"markov tail":         {w.Bounds.Markov.Tail, 1},
		"markov limit_one":    {w.Bounds.Markov.LimitOne, 5000},
		"chebyshev tail_one":  {w.Bounds.Chebyshev.TailOne, 1875. / 40_000},
		"chebyshev tail":      {w.Bounds.Chebyshev.Tail, 1875. / 10_000},
		"chebyshev limit_one": {w.Bounds.Chebyshev.LimitOne, 2500 + math.Sqrt(3750)},
		"markov tail_twice":   {w.Bounds.Markov.TailTwice, 0.5},
		"chebyshev twice":     {w.Bounds.Chebyshev.TailTwice, 1875. / (2500 * 2500)},
		"moment tail_one":     {w.Bounds.Moment.TailOne, m4 / 16e8},
		"moment limit":        {w.Bounds.Moment.Limit, 2500 + math.Pow(8*m4, 0.25)},
		"own limit":           {w.Backends[3].Limit, w.Bounds.Moment.Limit},
		"searched tail":       {searched.Bounds.Chebyshev.Tail, 1875. / 5000},
		"searched limit":      {searched.Bounds.Moment.Limit, 2500 + math.Pow(16*m4, 0.25)},
	} {
		if !near(c[0], c[1], 1e-12) {
			t.Errorf("%s = %v, want %v", name, c[0], c[1])
		}
	}
	even := Evaluate(loaded(5, 5), distinctKeys(10), Premise{Independence: 4, Risk: 0.5}).Bounds
	if even.Markov.TailOne != 1 || even.Chebyshev.TailOne != 1 || even.Moment.TailOne != 1 {
		t.Errorf("at the mean, tails are %+v", even)
	}
}

// The reference differentiates polynomials exactly: κ_{n+1} = p(1−p)·dκ_n/dp.
func TestCumulantsMatchExactArithmetic(t *testing.T) {
	for _, p := range []float64{1e-12, 1. / 4096, 0.01, 0.125, 0.3, 0.49, 0.9} {
		got, coefficients := bernoulliCumulants(p, maxOrder), []*big.Int{big.NewInt(0), big.NewInt(1)}
		for n := 2; n <= maxOrder; n++ {
			next := make([]*big.Int, n+1)
			for i := range next {
				next[i] = new(big.Int)
			}
			for i, c := range coefficients {
				term := new(big.Int).Mul(c, big.NewInt(int64(i)))
				next[i].Add(next[i], term)
				next[i+1].Sub(next[i+1], term)
			}
			coefficients = next
			sum := new(big.Rat)
			for i := n; i >= 0; i-- {
				sum.Mul(sum, new(big.Rat).SetFloat64(p)).Add(sum, new(big.Rat).SetInt(coefficients[i]))
			}
			if p > 0.5 && n%2 == 1 {
				sum.Neg(sum) // the mirror image
			}
			if want, _ := sum.Float64(); !near(got[n], want, 1e-7) {
				t.Errorf("p = %v: κ_%d = %v, want %v", p, n, got[n], want)
			}
		}
	}
}

func TestMomentBoundsCoverTheTrueMoments(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		p, counts := math.Pow(r.Float64(), 2), make([]float64, 1+r.IntN(8))
		n, keys := 0.0, map[uint64]uint64{}
		for i := range counts {
			f := 1 + r.Uint64N(1<<r.IntN(8))
			counts[i], n = float64(f), n+float64(f)
			keys[f]++
		}
		profile := NewProfile(keys)
		sigma := math.Sqrt(p * (1 - p) * profile.F2)
		bounds := standardMoments(p, profile.FInf, sigma, &profile.sums, maxOrder)
		var exact [maxOrder + 1]float64
		for set := range uint(1) << len(counts) {
			load, in := 0.0, bits.OnesCount(set)
			for i, f := range counts {
				load += f * float64(set>>i&1)
			}
			chance := math.Pow(p, float64(in)) * math.Pow(1-p, float64(len(counts)-in))
			for m := range exact {
				exact[m] += chance * math.Pow((load-p*n)/sigma, float64(m))
			}
		}
		for m := 2; m <= maxOrder; m += 2 {
			if exact[m] > bounds[m]*(1+1e-9) || m <= 8 && !near(bounds[m], exact[m], 0.05) {
				t.Fatalf("p = %v, counts %v: moment %d is %v, and its bound %v", p, counts, m, exact[m], bounds[m])
			}
		}
	}
}

func TestVerdicts(t *testing.T) {
	// The small backend is far over its limit, but the large one has max_load.
	unequal := []Backend{{Name: "large", Share: 0.99, Hashed: 9500}, {Name: "small", Share: 0.01, Hashed: 500}}
	for _, c := range []struct {
		backends []Backend
		m        Moments
		verdict  Verdict
		summary  string
	}{
		{nil, Moments{}, Balanced, "no backends"},
		{loaded(0, 0), Moments{}, Balanced, "No requests"},
		{loaded(9), Moments{1, 81, 9}, Balanced, "one backend"},
		{loaded(3, 0), distinctKeys(3), Balanced, "too few requests"},
		{loaded(4950, 5050), distinctKeys(10_000), Balanced, "b1, has 1.01 times"},
		{loaded(4000, 6000), Moments{20, 5e6, 500}, HotKeys, "b1 has 1.20 times its expected load because keys repeat"},
		{loaded(4000, 6000), distinctKeys(10_000), Breach, "b1 is the home of 6000 requests"},
		{unequal, distinctKeys(10_000), Breach, "small is the home of 500 requests"},
	} {
		w := Evaluate(c.backends, c.m, Premise{Independence: 8, Risk: 0.01})
		if w.Verdict != c.verdict || !strings.Contains(w.Summary, c.summary) {
			t.Errorf("%v: %s (%s), want %s (%s)", c.backends, w.Verdict, w.Summary, c.verdict, c.summary)
		}
	}
}

func TestExtremesStayFinite(t *testing.T) {
	for _, p := range []float64{2e-13, 1e-6, 0.5} {
		for _, n := range []uint64{0, 1, 2, 1 << 40} {
			for _, m := range []Moments{distinctKeys(n), {1, float64(n) * float64(n), float64(n)}} {
				backends := []Backend{{Name: "a", Share: p, Hashed: n}, {Name: "b", Share: 1 - p}}
				w := Evaluate(backends, m, Premise{Independence: 64, Risk: 1e-12, Candidates: math.MaxInt32})
				if _, err := json.Marshal(w); err != nil || w.Backends[0].Limit < w.Backends[0].Expected {
					t.Errorf("%v in %+v", err, w)
				}
			}
		}
	}
}
