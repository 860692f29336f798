package balancer

import "math"

// acquire returns the first member that accept allows and that is under its cap, if
// there is a cap, and takes a place there. It returns −1 if accept allows none.
//
// With T requests in flight, this one included, a member of share p may hold
// ⌈c·T·p⌉. The caps add up to at least T, so some member is under its own. That
// may be one that this request cannot use, and then the shares are taken among
// those that it can: a cap diverts requests, but never refuses one.
func (k *Pick) acquire(accept func(i int) bool) int {
	if k.state.loadFactor == 0 {
		return k.first(accept)
	}
	for weight := k.pool.weight(); ; {
		if i := k.firstUnderCap(weight, accept); i >= 0 {
			return i
		}
		weight = 0
		for i, w := range k.state.layout.weights {
			if accept(i) {
				weight += w
			}
		}
		if weight == 0 {
			return -1
		}
	}
}

// firstUnderCap is one try of acquire, with the shares taken of weight.
func (k *Pick) firstUnderCap(weight float64, accept func(i int) bool) int {
	for s := k.state; ; {
		perWeight := k.capPerWeight(weight)
		i := k.first(func(i int) bool {
			return accept(i) && float64(s.members[i].capped.Load()) < perWeight*s.layout.weights[i]
		})
		if i < 0 || k.takePlace(i, perWeight) {
			return i
		}
	}
}

// capPerWeight is shaved, so that a cap that is a whole number is not rounded up.
func (k *Pick) capPerWeight(weight float64) float64 {
	return k.state.loadFactor * float64(k.pool.inFlight.Load()) / weight * (1 - 1e-12)
}

// takePlace counts the request as in flight on member i, unless that is at its cap.
func (k *Pick) takePlace(i int, perWeight float64) bool {
	for places := &k.state.members[i].capped; ; {
		held := places.Load()
		if float64(held) >= perWeight*k.state.layout.weights[i] {
			return false
		}
		if places.CompareAndSwap(held, held+1) {
			return true
		}
	}
}

// weight returns the weight among which the load cap is shared.
func (p *Pool) weight() float64 { return math.Float64frombits(p.availableWeight.Load()) }
