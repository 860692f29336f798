package hashfam

import (
	"math/bits"
	"math/rand/v2"
)

// gf2 is a function of the "gf2" family:
//
//	h(x) = a_0 + a_1·x + … + a_{d−1}·x^(d−1) in GF(2^64)
//
// The field is GF(2)[t] modulo t^64 + t^4 + t^3 + t + 1, and bit i of a word is
// the coefficient of t^i.
//
// Guarantee: exactly d-wise independent and uniform over 64 bits, because one
// and only one polynomial of degree below d passes through any d points.
//
// Assumptions: the inputs are distinct 64-bit words, and every coefficient is
// uniform, so the leading one may be zero.
type gf2 struct{ coefficients []uint64 }

// drawGF2 takes a_0 to a_{d−1} from src in that order.
func drawGF2(d int, src rand.Source) Func {
	g := &gf2{make([]uint64, d)}
	for i := range g.coefficients {
		g.coefficients[i] = src.Uint64()
	}
	return g
}

func (g *gf2) Hash(x uint64) uint64 {
	last := len(g.coefficients) - 1
	h := g.coefficients[last]
	for i := last - 1; i >= 0; i-- {
		h = gfMultiply(h, x) ^ g.coefficients[i]
	}
	return h
}

// gfMultiply returns a·b in GF(2^64).
//
// Go has no carry-less multiplication, so this uses the ordinary one on combs:
// operands that keep only every fourth bit. A column of such a product counts
// its terms in four bits, and the lowest is the carry-less result. Sixteen
// terms would spill into the next column, so b's combs leave out its low four
// bits. Those are multiplied apart, where no two terms share a column.
func gfMultiply(a, b uint64) uint64 {
	const c0, c1, c2, c3 = 0x1111111111111111, 0x2222222222222222, 0x4444444444444444, 0x8888888888888888
	a0, a1, a2, a3 := a&c0, a&c1, a&c2, a&c3
	low, b0, b1, b2, b3 := b&15, b&(c0&^15), b&(c1&^15), b&(c2&^15), b&(c3&^15)

	w := product(a0, low).xorProduct(a1, low).xorProduct(a2, low).xorProduct(a3, low)
	w = w.xorMasked(product(a0, b0).xorProduct(a1, b3).xorProduct(a2, b2).xorProduct(a3, b1), c0)
	w = w.xorMasked(product(a0, b1).xorProduct(a1, b0).xorProduct(a2, b3).xorProduct(a3, b2), c1)
	w = w.xorMasked(product(a0, b2).xorProduct(a1, b1).xorProduct(a2, b0).xorProduct(a3, b3), c2)
	w = w.xorMasked(product(a0, b3).xorProduct(a1, b2).xorProduct(a2, b1).xorProduct(a3, b0), c3)

	// t^64 = t^4 + t^3 + t + 1. The bits that this product would push past
	// t^63 are folded into the high word first. Bit 63 of that word is zero.
	hi := w.hi ^ w.hi>>60 ^ w.hi>>61
	return w.lo ^ hi ^ hi<<1 ^ hi<<3 ^ hi<<4
}

func (w wide) xorProduct(a, b uint64) wide {
	hi, lo := bits.Mul64(a, b)
	return wide{w.hi ^ hi, w.lo ^ lo}
}

func (w wide) xorMasked(v wide, mask uint64) wide {
	return wide{w.hi ^ v.hi&mask, w.lo ^ v.lo&mask}
}
