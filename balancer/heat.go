package balancer

import (
	"math"
	"math/bits"
)

// heat estimates how often each key has come lately, in fixed memory. It is a
// count-min sketch with conservative updates, whose counts are halved from time
// to time. It steers which keys are moved, and no guarantee rests on it.
type heat struct {
	counts []uint16
	seen   int // requests, halved with the counts
}

const (
	// heatPerBackend counters keep a key's error far below what makes it warm.
	heatPerBackend = 128
	maxHeat        = 1 << 18

	// heatHorizon is the number of requests for each backend at which the counts
	// are halved.
	heatHorizon = 1024
)

// heatSize returns the number of counters for a pool, a power of two.
func heatSize(backends int) int {
	return min(heatPerBackend<<bits.Len(uint(max(backends, 8)-1)), maxHeat)
}

// counters returns an item's two counters, which share a cache line.
func (h *heat) counters(item uint64) (a, b *uint16) {
	x := mix(item)
	i := x & uint64(len(h.counts)-1)
	return &h.counts[i], &h.counts[i^(x>>59|1)]
}

// count returns the estimate for an item.
func (h *heat) count(item uint64) uint16 {
	a, b := h.counters(item)
	return min(*a, *b)
}

// add counts a request in a pool of some backends, and returns the estimate from
// before it.
func (h *heat) add(item uint64, backends int) uint16 {
	if h.seen++; h.seen > heatHorizon*backends {
		h.seen /= 2
		for i := range h.counts {
			h.counts[i] /= 2
		}
	}
	a, b := h.counters(item)
	count := min(*a, *b, math.MaxUint16-1)
	*a, *b = max(*a, count+1), max(*b, count+1)
	return count
}

// allowance is the part warm/(warm + heat) of a backend's bucket that a key may use.
// It is kept as a fraction, since most requests can be placed without a division.
type allowance struct{ warm, heat float64 }

// wholeBucket is the allowance of a request without a key.
var wholeBucket = allowance{warm: 1}

// allowance gives a key with this count all of a bucket if it is new, and half if it
// makes a tenth of a backend's load. The hottest keys thus give way first and stay where
// they fit, and the many light ones, each of which would cost a cache miss, stay at home.
func (h *heat) allowance(count uint16, backends int) allowance {
	return allowance{warm: float64(60*backends + h.seen), heat: float64(10 * backends * int(count))}
}
