package keys

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
)

func take(t *testing.T, d Distribution, seed uint64, n int) []string {
	t.Helper()
	src, err := Generate(d, seed)
	if err != nil {
		t.Fatal(err)
	}
	out := make([]string, n)
	for i := range out {
		key, err := src.Next()
		if err != nil {
			t.Fatal(err)
		}
		out[i] = string(key)
	}
	return out
}

func TestGenerateFollowsItsDistribution(t *testing.T) {
	const n, draws = 20, 100_000
	weights := map[Distribution]func(i int) float64{
		{Shape: "Uniform", Keys: n}: func(int) float64 { return 1 },
		{Shape: Hot, Keys: n, HotShare: 0.5}: func(i int) float64 {
			if i == 0 {
				return n - 1
			}
			return 1
		},
	}
	for _, s := range []float64{1e-9, 0.5, 1 - 1e-12, 1, 1.2, 3} {
		weights[Distribution{Shape: Zipf, Keys: n, Exponent: s}] = func(i int) float64 { return math.Pow(float64(i+1), -s) }
	}
	for d, weight := range weights {
		counts := map[string]float64{}
		for _, key := range take(t, d, 1, draws) {
			counts[key]++
		}
		var total, chi2 float64
		for i := range n {
			total += weight(i)
		}
		for i := range n {
			want := draws * weight(i) / total
			chi2 += math.Pow(counts[fmt.Sprint("key-", i)]-want, 2) / want
		}
		// 43.8 is the 99.9th percentile of χ² with 19 degrees of freedom.
		if len(counts) != n || chi2 > 43.8 {
			t.Errorf("%+v: %d distinct keys with χ² = %.1f", d, len(counts), chi2)
		}
	}
}

func TestGenerateEdges(t *testing.T) {
	for d, want := range map[Distribution]string{
		{Shape: Sequential, Keys: 3}:                            "key-0 key-1 key-2 key-0",
		{Shape: Hot, Keys: 1, HotShare: 0.1}:                    "key-0 key-0 key-0 key-0",
		{Shape: Hot, Keys: 9, HotShare: 1}:                      "key-0 key-0 key-0 key-0",
		{Shape: Zipf, Keys: 1, Exponent: 0.1}:                   "key-0 key-0 key-0 key-0",
		{Shape: Zipf, Keys: maxKeys, Exponent: math.MaxFloat64}: "key-0 key-0 key-0 key-0",
	} {
		if got := strings.Join(take(t, d, 1, 4), " "); got != want {
			t.Errorf("%+v: got %s, want %s", d, got, want)
		}
	}
}

func TestGenerateDependsOnTheSeedAlone(t *testing.T) {
	d := Distribution{Shape: Zipf, Keys: maxKeys, Exponent: 0.9}
	if !slices.Equal(take(t, d, 7, 50), take(t, d, 7, 50)) {
		t.Error("one seed gave two streams")
	}
	if slices.Equal(take(t, d, 7, 50), take(t, d, 8, 50)) {
		t.Error("two seeds gave one stream")
	}
}

func TestGenerateRefuses(t *testing.T) {
	for d, want := range map[Distribution]string{
		{Shape: Uniform}:                             "number of keys",
		{Shape: Uniform, Keys: maxKeys + 1}:          "number of keys",
		{Shape: Zipf, Keys: 5}:                       "exponent",
		{Shape: Zipf, Keys: 5, Exponent: math.NaN()}: "exponent",
		{Shape: Hot, Keys: 5, HotShare: 1.5}:         "share",
		{Shape: "pareto", Keys: 5}:                   `"pareto"`,
	} {
		if _, err := Generate(d, 1); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want an error about %s", d, err, want)
		}
	}
}

func TestGenerateDoesNotAllocate(t *testing.T) {
	for _, shape := range []Shape{Uniform, Sequential, Zipf, Hot} {
		src, err := Generate(Distribution{Shape: shape, Keys: maxKeys, Exponent: 0.8, HotShare: 0.5}, 1)
		if err != nil {
			t.Fatal(err)
		}
		if n := testing.AllocsPerRun(100, func() { _, _ = src.Next() }); n != 0 {
			t.Errorf("%s: %v allocations a key", shape, n)
		}
	}
}
