package simulate

import (
	"cmp"
	"context"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"kwise/balancer"
	"kwise/stats"
)

// The bounds that a trial is held to.
const (
	markov = iota
	chebyshev
	moment
	classroom
	boundCount
)

// limits holds one backend's bounds. moment is nil below 4-wise independence.
type limits [boundCount]*stats.Bound

// experiment is one pool under many seeds.
type experiment struct {
	traffic *Traffic
	mapping *balancer.Mapping
	seed    uint64

	// These do not depend on the seed. Pinned keys are no part of the moments.
	backends []stats.Backend // with Pinned
	requests uint64
	profile  stats.Profile
	limits   []limits // by backend

	trials []trial // by draw
}

// trial is what one seed did.
type trial struct {
	maxLoad   float64
	peakRatio float64 // the highest load over its expectation
	peakSigma float64 // the highest excess, in standard deviations of that load
	variance  float64
	verdict   stats.Verdict
	broken    [boundCount]bool
}

func newExperiment(ctx context.Context, traffic *Traffic, mapping *balancer.Mapping, o Options) (*experiment, error) {
	e := &experiment{
		traffic: traffic, mapping: mapping, seed: o.Seed, backends: mapping.Backends(),
		requests: traffic.keyless, trials: make([]trial, o.Seeds),
	}
	keys := map[uint64]uint64{1: traffic.keyless} // by their number of requests
	traffic.each(ctx, func(key []byte, count uint64) {
		if home, pinned := mapping.Home(key); pinned {
			e.backends[home].Pinned += count
			return
		}
		e.requests += count
		keys[count]++
	})
	e.profile = stats.NewProfile(keys)
	unrepeated := stats.NewProfile(map[uint64]uint64{1: e.requests})

	byShare := map[float64]limits{}
	for _, b := range e.backends {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if _, ok := byShare[b.Share]; !ok {
			actual := e.evaluate(b.Share, &e.profile).Bounds
			distinct := e.evaluate(b.Share, &unrepeated).Bounds
			byShare[b.Share] = limits{&actual.Markov, &actual.Chebyshev, actual.Moment, &distinct.Chebyshev}
		}
		e.limits = append(e.limits, byShare[b.Share])
	}
	return e, nil
}

// evaluate returns a window whose Bounds are those of a backend with this share.
// A window describes its fullest backend, so that one is given every request.
// The limits depend on how many others there are, but not on their shares.
func (e *experiment) evaluate(share float64, p *stats.Profile) stats.Window {
	backends := make([]stats.Backend, len(e.backends))
	backends[0] = stats.Backend{Share: share, Hashed: e.requests}
	for i := 1; i < len(backends); i++ {
		backends[i].Share = (1 - share) / float64(len(backends)-1)
	}
	return p.Evaluate(backends, e.mapping.Premise())
}

func (e *experiment) sigma(share float64) float64 {
	return math.Sqrt(share * (1 - share) * e.profile.F2)
}

func (e *experiment) try(ctx context.Context, draw int) bool {
	mapping, backends := e.mapping.WithSeed(0, uint64(draw)), slices.Clone(e.backends)
	route := func(key []byte, count uint64) {
		if home, pinned := mapping.Home(key); !pinned {
			backends[home].Hashed += count
		}
	}
	if !e.traffic.each(ctx, route) || !e.eachKeyless(ctx, draw, route) {
		return false
	}

	w := e.profile.Evaluate(backends, mapping.Premise())
	t := trial{maxLoad: float64(w.MaxLoad), variance: w.Variance, verdict: w.Verdict}
	for i, b := range w.Backends {
		load := float64(b.Hashed)
		if load > 0 {
			t.peakRatio = max(t.peakRatio, load/b.Expected)
		}
		if sigma := e.sigma(b.Share); sigma > 0 {
			t.peakSigma = max(t.peakSigma, (load-b.Expected)/sigma)
		}
		for kind, bound := range e.limits[i] {
			t.broken[kind] = t.broken[kind] || bound != nil && load > bound.Limit
		}
	}
	e.trials[draw] = t
	return true
}

// eachKeyless gives every keyless request a random key of its own. The balancer
// would draw its home from a source that cannot be replayed.
func (e *experiment) eachKeyless(ctx context.Context, draw int, visit func(key []byte, count uint64)) bool {
	random := rand.NewPCG(e.seed, uint64(draw))
	var key [16]byte
	for i := range e.traffic.keyless {
		if i%pollEvery == 0 && ctx.Err() != nil {
			return false
		}
		binary.LittleEndian.PutUint64(key[:], random.Uint64())
		binary.LittleEndian.PutUint64(key[8:], random.Uint64())
		visit(key[:], 1)
	}
	return true
}

// result sums up the first seeds trials.
func (e *experiment) result(pool Pool, seeds int) Result {
	trials, premise := e.trials[:seeds], e.mapping.Premise()
	r := Result{
		Config: pool.Config, Pool: pool.Options.Name,
		Family:       strings.ToLower(cmp.Or(pool.Options.Family, "polynomial")),
		Placement:    balancer.Placement(strings.ToLower(string(cmp.Or(pool.Options.Placement, balancer.Rendezvous)))),
		Independence: premise.Independence, Risk: premise.Risk,
		Hashed: e.requests, F2: e.profile.F2, FInf: e.profile.FInf,
		Verdicts: map[stats.Verdict]int{stats.Balanced: 0, stats.HotKeys: 0, stats.Breach: 0},
		maxima:   sampleOf(trials, func(t trial) float64 { return t.maxLoad }),
	}
	r.MaxLoad, r.Histogram = r.maxima.spread(), r.maxima.histogram()
	r.PeakRatio = sampleOf(trials, func(t trial) float64 { return t.peakRatio }).spread()
	r.Variance = sampleOf(trials, func(t trial) float64 { return t.variance }).spread().Mean

	var broken [boundCount]int
	for _, t := range trials {
		r.Verdicts[t.verdict]++
		for kind, yes := range t.broken {
			if yes {
				broken[kind]++
			}
		}
	}
	largest := 0
	for i, b := range e.backends {
		if b.Share > e.backends[largest].Share {
			largest = i
		}
		r.ExpectedVariance += math.Pow(e.sigma(b.Share), 2) / float64(len(e.backends))
	}
	bound := func(kind int) *Bound {
		b := e.limits[largest][kind]
		if b == nil {
			return nil
		}
		return &Bound{Limit: b.Limit, Vacuous: b.Vacuous, Order: b.Order, Broken: broken[kind]}
	}
	r.Bounds = Bounds{Markov: *bound(markov), Chebyshev: *bound(chebyshev), Moment: bound(moment), Classroom: *bound(classroom)}
	r.Backends = e.capacities(trials)
	return r
}

// capacities sizes every backend so that all of them suffice, together, under
// all but a fraction δ of seeds. The simulated size is μ_i + z·σ_i, with z the
// 1−δ quantile of the seeds' highest excess. With equal weights that is the
// same quantile of the maximum.
func (e *experiment) capacities(trials []trial) []Backend {
	peaks := sampleOf(trials, func(t trial) float64 { return t.peakSigma })
	at, n := rank(1-e.mapping.Premise().Risk, len(peaks)), float64(e.requests)

	backends := make([]Backend, len(e.backends))
	for i, b := range e.backends {
		lowest := n
		for _, bound := range e.limits[i][:classroom] {
			if bound != nil {
				lowest = min(lowest, bound.Limit)
			}
		}
		backends[i] = Backend{
			Name: b.Name, Share: b.Share, Expected: b.Share * n, Pinned: b.Pinned,
			GuaranteedCapacity: uint64(lowest) + b.Pinned,
		}
		if at <= len(peaks) {
			// Loads are whole, and rounding must not take one off the load that gave z.
			load := min(b.Share*n+peaks[at-1]*e.sigma(b.Share)+1e-3, n)
			backends[i].SimulatedCapacity = new(uint64(load) + b.Pinned)
		}
	}
	return backends
}
