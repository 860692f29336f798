package keys

import (
	"math"
	"math/rand/v2"
)

// zipf draws ranks 1..n with P(k) ∝ k^−s by rejection-inversion (Hörmann and
// Derflinger), in constant time and space. math/rand's sampler will not do: it
// needs s > 1, and web traffic is usually below that.
//
// Let A(x) be the area under t^−s from 1 to x. The curve is convex, so the
// strip from k−½ to k+½ has an area of at least k^−s. A uniform point in the
// total area selects a strip, and is kept if it lies in the strip's last k^−s.
type zipf struct {
	rng    *rand.Rand
	n, s   float64
	lo, hi float64 // the range of A; rank 1's strip is trimmed to exactly 1
}

func newZipf(rng *rand.Rand, n uint64, s float64) *zipf {
	z := &zipf{rng: rng, n: float64(n), s: s}
	z.lo, z.hi = z.area(1.5)-1, z.area(z.n+0.5)
	return z
}

// draw returns the rank less one.
func (z *zipf) draw() uint64 {
	for {
		a := z.lo + z.rng.Float64()*(z.hi-z.lo)
		if a <= z.lo+1 {
			return 0
		}
		k := min(math.Round(z.inverse(a)), z.n)
		if a >= z.area(k+0.5)-math.Pow(k, -z.s) {
			return uint64(k) - 1
		}
	}
}

// area is A(x) = (x^(1−s) − 1)/(1−s), in a form that stays accurate near s = 1.
func (z *zipf) area(x float64) float64 {
	if z.s == 1 {
		return math.Log(x)
	}
	return math.Expm1((1-z.s)*math.Log(x)) / (1 - z.s)
}

// inverse returns the x for which A(x) = a.
func (z *zipf) inverse(a float64) float64 {
	if z.s == 1 {
		return math.Exp(a)
	}
	return math.Exp(math.Log1p((1-z.s)*a) / (1 - z.s))
}
