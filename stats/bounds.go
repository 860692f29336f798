package stats

import (
	"math"
	"slices"
)

// maxOrder is the highest moment that is ever used.
const maxOrder = 32

// Moments describes a stream in which key x came f_x times.
type Moments struct {
	F0   uint64  // the number of distinct keys
	F2   float64 // Σ f_x²
	FInf float64 // max f_x
}

// Evaluate reports on traffic whose moments are known exactly. Of each backend
// it needs Name, Hashed and a Share, which is 0 for a backup; the shares add up to 1. It leaves
// the window's Span, HotKeys and Diverted empty.
func Evaluate(backends []Backend, m Moments, p Premise) Window {
	profile := Profile{Moments: m, sums: crudeSums(m.F2, m.FInf)}
	return profile.Evaluate(backends, p)
}

// newWindow fills in what follows from the counts alone.
func newWindow(backends []Backend, p Premise) Window {
	p.Candidates = max(p.Candidates, 1)
	w := Window{
		Premise:  p,
		Backends: append([]Backend{}, backends...),
		HotKeys:  []HotKey{},
		Diverted: map[string]uint64{},
	}
	for _, b := range backends {
		w.Requests += b.Hashed
		w.Pinned += b.Pinned
		w.Sticky += b.Sticky
		w.Unhashed += b.Unhashed
		w.Cache.add(b.Cache)
		w.MaxLoad = max(w.MaxLoad, b.Hashed)
	}
	return w
}

// judge fills in the variances, bounds and verdict. risk is what is left of δ
// once the chance that the upper estimates fail is taken out.
func (w *Window) judge(risk float64, sums powerSums) {
	n, k := float64(w.Requests), float64(w.Homes())
	actual := model{
		n: n, k: k, f2: w.F2Upper, fInf: w.FInfUpper, sums: sums,
		risk: risk, candidates: float64(w.Candidates), order: min(w.Independence, maxOrder),
	}
	limits := map[float64]float64{0: 0} // by share
	for i := range w.Backends {
		b := &w.Backends[i]
		limit, ok := limits[b.Share]
		if !ok {
			limit = actual.bounds(b.Share, 0).lowest()
			limits[b.Share] = limit
		}
		b.Expected, b.Limit = b.Share*n, limit
		excess := float64(b.Hashed) - b.Expected
		w.Variance += excess * excess / k
		w.ExpectedVariance += b.Share * (1 - b.Share) * w.F2 / k
	}

	share := 1.0
	if i := slices.IndexFunc(w.Backends, func(b Backend) bool { return b.Hashed == w.MaxLoad && b.Share > 0 }); i >= 0 {
		share = w.Backends[i].Share
		if w.MaxLoad > 0 {
			w.MaxBackend = w.Backends[i].Name
		}
	}
	w.Bounds = actual.bounds(share, float64(w.MaxLoad))
	w.Verdict, w.Summary = w.verdict()
}

func (b Bounds) lowest() float64 {
	lowest := min(b.Markov.Limit, b.Chebyshev.Limit)
	if b.Moment != nil {
		lowest = min(lowest, b.Moment.Limit)
	}
	return lowest
}

// model is what the bounds need to know of a window.
type model struct {
	n, k       float64 // requests and backends
	f2, fInf   float64 // at least the true F2 and F∞
	sums       powerSums
	risk       float64
	candidates float64
	order      int // the highest moment that the family's independence covers
}

// bounds returns the bounds for a backend of share p that was seen with a load
// of L. Requests with one key move together, so the load is Σ f_x·X_x for
// indicators X_x of mean p, and pairwise independence gives
//
//	μ = n·p        σ² = p·(1−p)·F2
//
// Markov needs only that each X_x has mean p. The m-th moment bound needs m-wise
// independence, and Chebyshev's is the case m = 2.
func (m model) bounds(p, load float64) Bounds {
	mean, sigma := p*m.n, math.Sqrt(p*(1-p)*m.f2)
	one := m.risk / m.candidates
	all := one / max(m.k, 1)

	finish := func(tail, twice, limitOne, limit float64) Bound {
		tail *= m.candidates
		if load <= mean {
			tail = 1
		}
		return Bound{
			TailOne: min(tail, 1), Tail: min(tail*max(m.k, 1), 1),
			TailTwice: min(twice*m.candidates, 1), LimitOne: min(limitOne, m.n), Limit: min(limit, m.n), Vacuous: limit >= m.n,
		}
	}
	// With r = M_m^(1/m): P(load ≥ μ + t) ≤ (r/t)^m.
	central := func(order int, r float64) Bound {
		e := float64(order)
		return finish(math.Pow(r/(load-mean), e), math.Pow(r/max(mean, math.SmallestNonzeroFloat64), e), mean+r/math.Pow(one, 1/e), mean+r/math.Pow(all, 1/e))
	}

	b := Bounds{Markov: finish(mean/load, 0.5, mean/one, mean/all), Chebyshev: central(2, sigma)}
	if m.order < 4 {
		return b
	}
	moments := standardMoments(p, m.fInf, sigma, &m.sums, m.order)
	order, radius, reach := 0, 0.0, math.Inf(1)
	for e := 4; e <= m.order; e += 2 {
		r := sigma * math.Pow(moments[e], 1/float64(e))
		if t := r / math.Pow(all, 1/float64(e)); t < reach {
			order, radius, reach = e, r, t
		}
	}
	moment := central(order, radius)
	moment.Order = order
	b.Moment = &moment
	return b
}
