package simulate

import (
	"math"
	"slices"
)

const maxBins = 40

// sample holds one figure for each seed, in ascending order. It is not empty.
type sample []float64

func sampleOf[T any](trials []T, figure func(T) float64) sample {
	s := make(sample, len(trials))
	for i, t := range trials {
		s[i] = figure(t)
	}
	slices.Sort(s)
	return s
}

// rank returns the place, from 1, of the q-quantile among n values: ⌈q·(n+1)⌉.
// One more value is as likely to fall in any of the n+1 gaps, so it passes the
// value of that rank with chance at most 1−q. A rank above n means that n values
// are too few to tell.
func rank(q float64, n int) int {
	return max(int(math.Ceil(q*float64(n+1)-1e-9)), 1)
}

// seedsFor returns the fewest values among which the 1−risk quantile has a rank.
func seedsFor(risk float64) uint64 { return uint64(math.Ceil(1/risk-1e-9)) - 1 }

func (s sample) quantile(q float64) float64 { return s[min(rank(q, len(s)), len(s))-1] }

func (s sample) spread() Spread {
	var sum float64
	for _, v := range s {
		sum += v
	}
	return Spread{
		Min: s[0], Mean: sum / float64(len(s)), Max: s[len(s)-1],
		P50: s.quantile(0.5), P95: s.quantile(0.95), P99: s.quantile(0.99),
	}
}

// histogram counts whole numbers in bins of one whole width.
func (s sample) histogram() []Bin {
	lowest, span := uint64(s[0]), uint64(s[len(s)-1]-s[0])
	width := span/maxBins + 1
	bins := make([]Bin, span/width+1)
	for i := range bins {
		bins[i].From = lowest + uint64(i)*width
		bins[i].To = bins[i].From + width - 1
	}
	for _, v := range s {
		bins[(uint64(v)-lowest)/width].Seeds++
	}
	return bins
}
