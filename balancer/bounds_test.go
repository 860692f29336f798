package balancer

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"kwise/hashfam"
	"kwise/internal/testkit"
	"kwise/stats"
)

// traffic is a stream reduced to what its loads depend on.
type traffic struct {
	keys     []stats.KeyCount
	requests float64
	profile  stats.Profile
}

func summarise(requests [][]byte) traffic {
	tr, positions := traffic{requests: float64(len(requests))}, map[string]int{}
	for _, key := range requests {
		i, ok := positions[string(key)]
		if !ok {
			i = len(tr.keys)
			positions[string(key)], tr.keys = i, append(tr.keys, stats.KeyCount{Key: key})
		}
		tr.keys[i].Requests++
	}
	byCount := map[uint64]uint64{}
	for _, key := range tr.keys {
		byCount[key.Requests]++
	}
	tr.profile = stats.NewProfile(byCount)
	return tr
}

// source gives a stream of requests, or skips the test.
type source struct {
	name string
	load func(testing.TB) [][]byte
}

// small is load, except that a quick run skips the long streams.
func (s source) small(t *testing.T) [][]byte {
	requests := s.load(t)
	if quick() && len(requests) > 10_000 {
		t.Skip("runs without -race and -short")
	}
	return requests
}

var (
	shop = source{"shop-products", func(t testing.TB) [][]byte { return testkit.Trace(t, "shop-products.txt") }}
	blog = source{"blog-paths", func(t testing.TB) [][]byte { return testkit.Trace(t, "blog-paths.txt") }}

	// The twins have about the size and the skew of the traces.
	shopTwin = source{"shop-twin", func(testing.TB) [][]byte { return testkit.Zipf(1, 76_000, 30_000, 0.78) }}
	blogTwin = source{"blog-twin", func(testing.TB) [][]byte { return testkit.Zipf(2, 10_000, 1_700, 0.9) }}
)

const testRisk = 0.05

// audit holds one claim about the moments to the loads that many seeds gave.
type audit struct {
	model            stats.Window
	limits           []stats.Bounds // by backend
	seeds            float64
	variance, square float64 // sums over seeds
	broken           map[string]float64
	brokenOne        map[string]float64 // by the first backend
}

func newAudit(m *Mapping, tr traffic, claim stats.Profile) *audit {
	a := &audit{broken: map[string]float64{}, brokenOne: map[string]float64{}}
	for i := range m.Backends() {
		// Bounds describes the fullest backend, so make each the fullest in turn.
		backends := m.Backends()
		backends[i].Hashed = uint64(tr.requests)
		a.model = claim.Evaluate(backends, m.Premise())
		a.limits = append(a.limits, a.model.Bounds)
	}
	return a
}

func byName(b stats.Bounds) map[string]stats.Bound {
	bounds := map[string]stats.Bound{"markov": b.Markov, "chebyshev": b.Chebyshev}
	if b.Moment != nil {
		bounds["moment"] = *b.Moment
	}
	return bounds
}

func (a *audit) add(w stats.Window) {
	a.seeds++
	a.variance += w.Variance
	a.square += w.Variance * w.Variance
	broken := map[string]bool{}
	for i, b := range w.Backends {
		load := float64(b.Hashed)
		broken["lowest"] = broken["lowest"] || load > a.model.Backends[i].Limit
		for name, bound := range byName(a.limits[i]) {
			broken[name] = broken[name] || load > bound.Limit
			if i == 0 && load > bound.LimitOne {
				a.brokenOne[name]++
			}
		}
	}
	for name, yes := range broken {
		if yes {
			a.broken[name]++
		}
	}
}

// varianceError is how many standard errors the mean variance is from the claim.
func (a *audit) varianceError() float64 {
	mean := a.variance / a.seeds
	return (mean - a.model.ExpectedVariance) / math.Sqrt((a.square/a.seeds-mean*mean)/a.seeds)
}

func (a *audit) varianceHolds() bool { return math.Abs(a.varianceError()) < 4 }

func (a *audit) limitsHold() bool {
	for name := range a.broken {
		if a.broken[name] > testRisk*a.seeds {
			return false
		}
	}
	for name := range a.brokenOne {
		if a.brokenOne[name] > testRisk*a.seeds {
			return false
		}
	}
	return true
}

// TestBoundsHoldOverSeeds routes each stream under 2,000 seeds of each family. It
// audits the bounds twice: with the stream's F2 they must hold, and with n in its
// place, as the classroom has it, they must fail wherever keys repeat.
func TestBoundsHoldOverSeeds(t *testing.T) {
	counted := source{"sequential", func(testing.TB) [][]byte { return sequential(2_000) }}
	unequal := weighted(1, 1, 2, 2, 3, 5, 0.5, 8)
	for _, c := range []struct {
		source
		variant string
		o       Options
	}{
		{shop, "", Options{Backends: equalBackends(8)}},
		{blog, "", Options{Backends: equalBackends(8)}},
		{shopTwin, "", Options{Backends: equalBackends(8)}},
		{blogTwin, "", Options{Backends: equalBackends(8)}},
		{counted, "", Options{Backends: equalBackends(8)}},
		{blog, "-weighted", Options{Backends: unequal}},
		{blogTwin, "-weighted", Options{Backends: unequal}},
		{counted, "-weighted", Options{Backends: unequal}},
		{blogTwin, "-weighted-modulo", Options{Backends: unequal, Placement: Modulo}},
	} {
		t.Run(c.name+c.variant, func(t *testing.T) {
			t.Parallel()
			tr := summarise(c.small(t))
			seeds := trials(2000, max(60_000/len(tr.keys), 20))
			for _, family := range hashfam.Names() {
				c.o.Family, c.o.Risk = family, testRisk
				honest, classroom := auditSeeds(mustMapping(t, c.o, 0, 0), tr, seeds)
				t.Logf("%-14s %d seeds: variance %+.1f standard errors off, lowest limit broken by %.2f%%; with n for F2, %+.1f and %.1f%%",
					family, seeds, honest.varianceError(), 100*honest.broken["lowest"]/honest.seeds,
					classroom.varianceError(), 100*classroom.broken["lowest"]/classroom.seeds)
				if !honest.varianceHolds() || !honest.limitsHold() {
					t.Errorf("%s: the bounds fail: limits broken %v, by the first backend %v", family, honest.broken, honest.brokenOne)
				}
				if tr.profile.FInf > 1 && (classroom.varianceHolds() || classroom.limitsHold()) {
					t.Errorf("%s: the audit passes with n in place of F2", family)
				}
			}
		})
	}
}

// under reports on the traffic as one seed routes it.
func (tr *traffic) under(m *Mapping) stats.Window {
	backends := m.Backends()
	for _, key := range tr.keys {
		home, _ := m.Home(key.Key)
		backends[home].Hashed += key.Requests
	}
	return tr.profile.Evaluate(backends, m.Premise())
}

func auditSeeds(base *Mapping, tr traffic, seeds int) (honest, classroom *audit) {
	honest = newAudit(base, tr, tr.profile)
	classroom = newAudit(base, tr, stats.NewProfile(map[uint64]uint64{1: uint64(tr.requests)}))
	for draw := range uint64(seeds) {
		w := tr.under(base.WithSeed(0, draw))
		honest.add(w)
		classroom.add(w)
	}
	return honest, classroom
}

func randomSecret(r *rand.Rand) []byte {
	secret := make([]byte, 32)
	for i := range secret {
		secret[i] = byte(r.Uint32())
	}
	return secret
}

// TestLiveEstimatesMatchExactMoments compares a pool's report with the one that
// exact moments give, under many secrets. The errors must not only be within 3%,
// but so far within it that this is no luck.
func TestLiveEstimatesMatchExactMoments(t *testing.T) {
	for _, src := range []source{shop, blog, shopTwin, blogTwin} {
		t.Run(src.name, func(t *testing.T) {
			requests, r := src.load(t), rand.New(rand.NewPCG(9, 10))
			exact, secrets := summarise(requests).profile, trials(60, 1)
			var squares, worstF2, worstF0, widest float64
			for range secrets {
				p, clock := newPool(t, Options{Backends: equalBackends(8), Risk: testRisk, Secret: randomSecret(r)})
				send(p, clock.Now(), requests)
				got := p.Report().Current
				want := exact.Evaluate(got.Backends, got.Premise)

				off := got.F2/exact.F2 - 1
				squares, worstF2 = squares+off*off, max(worstF2, math.Abs(off))
				worstF0 = max(worstF0, math.Abs(float64(got.DistinctKeys)/float64(exact.F0)-1))
				mean := got.Backends[0].Expected
				for name, bound := range byName(got.Bounds) {
					ratio := (bound.Limit - mean) / (byName(want.Bounds)[name].Limit - mean)
					if widest = max(widest, ratio); ratio < 1-1e-9 || ratio > 1.25 {
						t.Errorf("the %s limit is %.3f times as far above the mean as the exact one, want 1 to 1.25", name, ratio)
					}
				}
			}
			spread := math.Sqrt(squares / float64(secrets))
			t.Logf("%d secrets: F2 off by %.3f%% (root mean square), at worst %.3f%%; F0 at worst %.3f%%; limits at most %.3f times as far",
				secrets, 100*spread, 100*worstF2, 100*worstF0, widest)
			if spread > 0.005 || worstF2 > 0.03 || worstF0 > 0.01 {
				t.Error("the estimates are too far off")
			}
		})
	}
}

// TestLiveLimitsAreTight holds the limit of one process, and that of three
// replicas merged, to the 95th percentile of the maximum load over seeds.
func TestLiveLimitsAreTight(t *testing.T) {
	for _, c := range []struct {
		source
		backends int
		want     float64
	}{{shop, 8, 1.09}, {shop, 64, 1.26}, {blog, 8, 1.21}, {blog, 64, 1.24}, {blogTwin, 8, 1.21}, {blogTwin, 64, 1.3}} {
		t.Run(fmt.Sprint(c.name, "/", c.backends), func(t *testing.T) {
			requests, o := c.small(t), Options{Backends: equalBackends(c.backends), Risk: testRisk}
			tr, base, maxima := summarise(requests), mustMapping(t, o, 0, 0), make([]float64, trials(2000, 200))
			for draw := range maxima {
				maxima[draw] = float64(tr.under(base.WithSeed(0, uint64(draw))).MaxLoad)
			}
			slices.Sort(maxima)
			p95 := maxima[len(maxima)*95/100]

			single, _ := newPool(t, o)
			send(single, t0, requests)
			var replicas []stats.Replica
			for r := range 3 {
				p, _ := newPool(t, o)
				for i := r; i < len(requests); i += 3 {
					send(p, t0, requests[i:i+1])
				}
				replicas = append(replicas, overTheWire(t, fmt.Sprint(r), p))
			}
			fleet, err := stats.Merge(replicas)
			must(t, err)

			exact, live, merged := tr.under(base).Backends[0].Limit/p95, single.Report().Current.Backends[0].Limit/p95, fleet.Current.Backends[0].Limit/p95
			t.Logf("limit over the 95th percentile: %.3f exact, %.3f live, %.3f merged", exact, live, merged)
			if exact < 1 || min(live, merged) < exact || max(live, merged) > c.want {
				t.Errorf("want 1 ≤ exact ≤ live and merged ≤ %v", c.want)
			}
		})
	}
}
