package hashfam

import (
	"fmt"
	"math/rand/v2"
)

// Polynomial is a function of the "polynomial" family, as a concrete type for
// callers that cannot afford an interface call:
//
//	h(x) = (a_0 + a_1·x + … + a_{d−1}·x^(d−1)) mod 2^61−1
//
// Guarantee: exactly d-wise independent and uniform over [0, 2^61−1), because
// one and only one polynomial of degree below d passes through any d points.
//
// Assumptions: the inputs are distinct modulo 2^61−1, and every coefficient is
// uniform over the whole field, so the leading one may be zero.
//
// The zero Polynomial is not usable.
type Polynomial struct {
	pairs []pairwise // pairs[i] is a_{2i} + a_{2i+1}·x
}

// NewPolynomial draws a d-wise independent function, taking a_0 to a_{d−1}
// from src in that order. It panics unless d is from 2 to 32.
func NewPolynomial(d int, src rand.Source) Polynomial {
	if d < minIndependence || d > maxIndependence {
		panic(fmt.Sprintf("hashfam: independence must be from %d to %d, not %d", minIndependence, maxIndependence, d))
	}
	pairs := make([]pairwise, (d+1)/2)
	for i := range pairs {
		pairs[i].b = drawElement(src)
		if 2*i+1 < d {
			pairs[i].a = drawElement(src)
		}
	}
	return Polynomial{pairs}
}

// Hash returns h(x), which is below 2^61−1. Any x is accepted.
func (p Polynomial) Hash(x uint64) uint64 {
	// Horner's rule in x², two coefficients a step, halves the chain of
	// multiplications that wait for one another.
	x = loosen(x)
	square := product(x, x).reduce(0)
	last := len(p.pairs) - 1
	h := product(p.pairs[last].a, x).reduce(p.pairs[last].b)
	for i := last - 1; i >= 0; i-- {
		h = product(p.pairs[i].a, x).plusProduct(h, square).reduce(p.pairs[i].b)
	}
	return canonical(h)
}

func drawPolynomial(d int, src rand.Source) Func {
	p := NewPolynomial(d, src)
	return &p
}

// pairwise is a function of the "pairwise" family, the polynomial with d = 2:
//
//	h(x) = (a·x + b) mod 2^61−1
//
// Guarantee: exactly pairwise independent and uniform over [0, 2^61−1).
//
// Assumptions: the inputs are distinct modulo 2^61−1, and a and b are uniform.
// That includes a = 0: without it two inputs could never share a value, and
// their values would not be independent.
type pairwise struct{ a, b uint64 }

// drawPairwise takes b and then a from src.
func drawPairwise(src rand.Source) Func {
	b := drawElement(src)
	return &pairwise{a: drawElement(src), b: b}
}

func (p *pairwise) Hash(x uint64) uint64 {
	return canonical(product(p.a, loosen(x)).reduce(p.b))
}
