package hashfam

import (
	"math/bits"
	"math/rand/v2"
)

// prime is the Mersenne prime 2^61−1. As 2^61 ≡ 1, a number is congruent to the
// sum of its 61-bit digits, so reduction needs no division.
//
// Intermediate values are kept loose: at most prime+7, not yet canonical.
const prime = 1<<61 - 1

// drawElement returns a uniform field element: the top 61 bits of the next
// word, skipping a word whose top 61 bits are all ones.
func drawElement(src rand.Source) uint64 {
	for {
		if v := src.Uint64() >> 3; v != prime {
			return v
		}
	}
}

// wide is a 128-bit sum of products, which is reduced once at the end.
type wide struct{ hi, lo uint64 }

func product(a, b uint64) wide {
	hi, lo := bits.Mul64(a, b)
	return wide{hi, lo}
}

func (w wide) plusProduct(a, b uint64) wide {
	hi, lo := bits.Mul64(a, b)
	lo, carry := bits.Add64(lo, w.lo, 0)
	hi, _ = bits.Add64(hi, w.hi, carry)
	return wide{hi, lo}
}

// reduce returns a loose value congruent to w+c, for w < 2^124 and c < 2^62.
func (w wide) reduce(c uint64) uint64 {
	return loosen(w.lo&prime + c + (w.hi<<3 | w.lo>>61))
}

// loosen returns a loose value congruent to any v.
func loosen(v uint64) uint64 { return v&prime + v>>61 }

// canonical returns the representative in [0, prime) of a loose value.
func canonical(v uint64) uint64 {
	if v >= prime {
		v -= prime
	}
	return v
}
