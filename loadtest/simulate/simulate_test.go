package simulate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"kwise/balancer"
	"kwise/hashfam"
	"kwise/internal/testkit"
	"kwise/stats"
)

// replay is a keys.Source over a list.
type replay [][]byte

func (r *replay) Next() ([]byte, error) {
	if len(*r) == 0 {
		return nil, io.EOF
	}
	key := (*r)[0]
	*r = (*r)[1:]
	return key, nil
}

func trafficOf(t testing.TB, requests [][]byte) *Traffic {
	t.Helper()
	traffic, err := Count(t.Context(), new(replay(requests)), 0, nil)
	if err != nil {
		t.Fatal(err)
	}
	return traffic
}

func repeated(key string, n int) [][]byte { return slices.Repeat([][]byte{[]byte(key)}, n) }

func weighted(weights ...float64) Pool {
	o := balancer.Options{Name: "web", Risk: 0.05}
	for i, weight := range weights {
		o.Backends = append(o.Backends, balancer.Backend{Name: fmt.Sprint("b", i), Weight: weight})
	}
	return Pool{Options: o}
}

func equal(k int) Pool { return weighted(make([]float64, k)...) }

func run(t testing.TB, requests [][]byte, o Options) *Report {
	t.Helper()
	report, err := Run(t.Context(), trafficOf(t, requests), o)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s = %.6g, want %.6g ± %.3g", what, got, want, tolerance)
	}
}

const referenceSeeds = 2000

// traceSeeds is lower under the race detector, which makes hashing ten times slower.
func traceSeeds() int {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return referenceSeeds / 5
	}
	return referenceSeeds
}

// checkReference compares the 95th percentile of the maximum, and the share of
// seeds that break the classroom limit, with those of an independent sample.
func checkReference(t *testing.T, r Result, p95, classroom float64) {
	t.Helper()
	seeds := float64(len(r.maxima))
	// Three standard errors of the difference between the two samples' shares.
	shareError := func(p float64) float64 { return 3 * math.Sqrt(p*(1-p)*(1/seeds+1.0/referenceSeeds)) }
	broken := float64(r.Bounds.Classroom.Broken) / seeds
	t.Logf("p95 of the maximum %v (reference %v), classroom limit broken by %.1f%% (reference %.1f%%)",
		r.MaxLoad.P95, p95, 100*broken, 100*classroom)
	near(t, "seeds that break the classroom limit", broken, classroom, shareError(classroom))
	width := r.maxima.quantile(0.95+shareError(0.95)) - r.maxima.quantile(0.95-shareError(0.95))
	near(t, "p95 of the maximum", r.MaxLoad.P95, p95, width/2)
	near(t, "variance over its expectation", r.Variance/r.ExpectedVariance, 1, 3/math.Sqrt(seeds))
	for _, b := range []Bound{r.Bounds.Markov, r.Bounds.Chebyshev, *r.Bounds.Moment} {
		if float64(b.Broken) > r.Risk*seeds {
			t.Errorf("the limit %v was broken by %d seeds", b.Limit, b.Broken)
		}
	}
}

// The moment limits come from convolving the keys' moments in exact fractions.
func TestRun_ReproducesTheReferenceOnRealTraces(t *testing.T) {
	for _, c := range []struct {
		trace                                 string
		f2, chebyshev, moment, p95, classroom float64
	}{
		{"shop-products.txt", 12_552_034, 24_335.7, 13_828.8, 12_960, 0.88},
		{"blog-paths.txt", 2_356_722, 7_672.0, 3_220.3, 2_815, 0.95},
	} {
		t.Run(c.trace, func(t *testing.T) {
			r := run(t, testkit.Trace(t, c.trace), Options{Pools: []Pool{equal(8)}, Seeds: traceSeeds(), Seed: 1}).Results[0]
			near(t, "F2", r.F2, c.f2, 0)
			near(t, "Chebyshev limit", r.Bounds.Chebyshev.Limit, c.chebyshev, 0.1)
			near(t, "moment limit", r.Bounds.Moment.Limit, c.moment, 0.1)
			checkReference(t, r, c.p95, c.classroom)
		})
	}
}

// The reference here is ideal hashing, with no code of the balancer's.
func TestRun_MatchesIdealHashingOnZipf(t *testing.T) {
	const n, k = 10_000, 8
	requests := testkit.Zipf(1, n, 1000, 0.7)
	index := map[string]int{}
	var counts []float64
	for _, key := range requests {
		if _, ok := index[string(key)]; !ok {
			index[string(key)], counts = len(counts), append(counts, 0)
		}
		counts[index[string(key)]]++
	}
	limit := n/k + math.Sqrt(n*(1.0/k)*(1-1.0/k)*k/0.05)
	random, broken := rand.New(rand.NewPCG(2, 2)), 0.0
	maxima := make([]float64, referenceSeeds)
	for i := range maxima {
		var loads [k]float64
		for _, count := range counts {
			loads[random.IntN(k)] += count
		}
		if maxima[i] = slices.Max(loads[:]); maxima[i] > limit {
			broken++
		}
	}
	slices.Sort(maxima)

	r := run(t, requests, Options{Pools: []Pool{equal(k)}, Seeds: referenceSeeds, Seed: 1}).Results[0]
	near(t, "classroom limit", r.Bounds.Classroom.Limit, limit, 1e-6)
	near(t, "simulated capacity", float64(*r.Backends[0].SimulatedCapacity), r.MaxLoad.P95, 0)
	checkReference(t, r, maxima[referenceSeeds*95/100], broken/referenceSeeds)
}

// Capacities are judged on seeds that did not choose them, request by request.
func TestRun_CapacitiesHoldOnFreshSeeds(t *testing.T) {
	const seeds = 1000
	requests := testkit.Zipf(3, 600, 200, 0.8)
	pool := weighted(1, 1, 2, 6)
	pool.Options.Risk, pool.Options.Pins = 0.2, []balancer.Pin{{Key: "key-1", Backend: "b0"}}
	r := run(t, requests, Options{Pools: []Pool{pool}, Seeds: seeds}).Results[0]

	pool.Options.Secret = []byte("an unrelated secret")
	var overSimulated, overGuaranteed float64
	for draw := range uint64(seeds) {
		mapping, err := balancer.NewMapping(pool.Options, 0, draw)
		if err != nil {
			t.Fatal(err)
		}
		loads := make([]uint64, len(r.Backends))
		for _, key := range requests {
			home, _ := mapping.Home(key)
			loads[home]++
		}
		var simulated, guaranteed float64
		for i, b := range r.Backends {
			if loads[i] > *b.SimulatedCapacity {
				simulated = 1
			}
			if loads[i] > b.GuaranteedCapacity {
				guaranteed = 1
			}
		}
		overSimulated, overGuaranteed = overSimulated+simulated, overGuaranteed+guaranteed
	}
	near(t, "seeds over the simulated capacity", overSimulated/seeds, 0.2, 3*math.Sqrt(2*0.2*0.8/seeds))
	if overGuaranteed/seeds > 0.2 {
		t.Errorf("%v of %d seeds passed the guaranteed capacity", overGuaranteed, seeds)
	}
	if pinned := r.Backends[0].Pinned; pinned == 0 || r.Hashed+pinned != 600 {
		t.Errorf("%d hashed and %d pinned requests, want 600 in all", r.Hashed, pinned)
	}
}

// constant claims an independence that it does not have.
type constant struct{}

func (constant) Independence() int             { return 8 }
func (constant) Draw(rand.Source) hashfam.Func { return constant{} }
func (constant) Hash(uint64) uint64            { return 0 }

var errRegister = hashfam.Register("constant", func(int) (hashfam.Family, error) { return constant{}, nil })

func TestRun_HoldsEachBackendToItsOwnLimit(t *testing.T) {
	if errRegister != nil {
		t.Fatal(errRegister)
	}
	// Every key goes to the small backend, and the large one's limits are vacuous.
	pool := weighted(1, 999)
	pool.Options.Family, pool.Options.Placement = "constant", balancer.Modulo
	r := run(t, testkit.Zipf(1, 300, 300, 0), Options{Pools: []Pool{pool}, Seeds: 10}).Results[0]
	b := r.Bounds
	if got := []int{b.Markov.Broken, b.Chebyshev.Broken, b.Moment.Broken, r.Verdicts[stats.Breach]}; !b.Chebyshev.Vacuous || slices.Min(got) != 10 {
		t.Errorf("broken and breached: %v of 10 seeds, with bounds %+v", got, b)
	}
	near(t, "peak ratio", r.PeakRatio.Mean, 1000, 1e-6)
}

func TestRun_SpreadsKeylessRequests(t *testing.T) {
	report := run(t, repeated("", 400), Options{Pools: []Pool{equal(4)}, Seeds: 500})
	r := report.Results[0]
	if report.Keyless != 400 || report.DistinctKeys != 0 || r.F2 != 400 || r.FInf != 1 {
		t.Errorf("got %+v", report)
	}
	near(t, "variance", r.Variance, 400*0.25*0.75, 10)
}

func TestRun_DependsOnItsSeedAlone(t *testing.T) {
	requests := append(testkit.Zipf(1, 500, 100, 1), repeated("", 50)...)
	o := Options{Pools: []Pool{weighted(1, 2, 3)}, Seeds: 50, Seed: 7}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	first := run(t, requests, o)

	runtime.GOMAXPROCS(4)
	o.Pools[0].Options.Secret = []byte("the secret of production")
	if again := run(t, requests, o); !reflect.DeepEqual(first, again) {
		t.Errorf("reports differ:\n%+v\n%+v", first, again)
	}
	o.Seed++
	if other := run(t, requests, o); other.Results[0].MaxLoad == first.Results[0].MaxLoad {
		t.Error("another seed gave the same loads")
	}
}

func TestRun_StoppedEqualsAShorterRun(t *testing.T) {
	requests := testkit.Zipf(1, 500, 100, 1)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // or the first seed might finish last
	var finished atomic.Int64
	o := Options{Pools: []Pool{equal(4), equal(3)}, Compare: true, Seeds: 1000, Progress: func() {
		if finished.Add(1) == 30 {
			cancel()
		}
	}}
	stopped, err := Run(ctx, trafficOf(t, requests), o)
	if err != nil {
		t.Fatal(err)
	}
	if stopped.Seeds != 30 || len(stopped.Notes) != 1 || !strings.Contains(stopped.Notes[0], "30 of 1,000 seeds") {
		t.Errorf("%d seeds, with notes %q", stopped.Seeds, stopped.Notes)
	}
	if _, err := Run(ctx, trafficOf(t, requests), o); !errors.Is(err, context.Canceled) {
		t.Errorf("stopped before the first seed: got %v", err)
	}
	o.Seeds = 30
	if short := run(t, requests, o); !reflect.DeepEqual(short.Results, stopped.Results) || !reflect.DeepEqual(short.Move, stopped.Move) {
		t.Error("a run stopped at 30 seeds differs from a run of 30")
	}
}

func TestRun_NotesWhatItLeavesOut(t *testing.T) {
	pool := equal(2)
	pool.Options.Candidates, pool.Options.MaxLoadFactor = 8, 1.25
	for seeds, want := range map[int]int{18: 3, 19: 2} {
		report := run(t, repeated("k", 5), Options{Pools: []Pool{pool, pool}, Seeds: seeds})
		tooFew := report.Results[0].Backends[0].SimulatedCapacity == nil
		if len(report.Notes) != want || tooFew != (seeds == 18) || tooFew != strings.Contains(report.Notes[0], "at least 19 seeds") {
			t.Errorf("%d seeds: no capacity is %v, with notes %q", seeds, tooFew, report.Notes)
		}
	}
}

func TestOptions_Validate(t *testing.T) {
	for want, o := range map[string]Options{
		"not 0":                {Pools: []Pool{equal(2)}},
		"not 100001":           {Pools: []Pool{equal(2)}, Seeds: MaxSeeds + 1},
		"no pool":              {Seeds: 1},
		"two pools":            {Pools: []Pool{equal(2)}, Seeds: 1, Compare: true},
		"at least one backend": {Pools: []Pool{equal(0)}, Seeds: 1},
	} {
		if err := o.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// BenchmarkRun times 2,000 seeds on 8 backends, counting the keys included.
func BenchmarkRun(b *testing.B) {
	traces := map[string]func(*testing.B) [][]byte{
		"shop-products": func(b *testing.B) [][]byte { return testkit.Trace(b, "shop-products.txt") },
		"zipf":          func(*testing.B) [][]byte { return testkit.Zipf(1, 76_118, 30_000, 0.7) },
	}
	all := slices.DeleteFunc(hashfam.Names(), func(name string) bool { return name == "constant" })
	for _, trace := range []string{"shop-products", "zipf"} {
		for _, families := range [][]string{{"polynomial"}, all} {
			b.Run(fmt.Sprintf("%s/families=%d", trace, len(families)), func(b *testing.B) {
				requests, o := traces[trace](b), Options{Seeds: referenceSeeds}
				for _, family := range families {
					pool := equal(8)
					pool.Options.Family = family
					o.Pools = append(o.Pools, pool)
				}
				for b.Loop() {
					run(b, requests, o)
				}
			})
		}
	}
}
