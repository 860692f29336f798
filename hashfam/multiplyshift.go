package hashfam

import "math/rand/v2"

// multiplyShift is a function of the "multiply-shift" family, Dietzfelbinger's
// multiply-add-shift:
//
//	h(x) = ⌊((a·x + b) mod 2^128) / 2^64⌋
//
// Guarantee: exactly pairwise independent and uniform over 64 bits.
//
// Assumptions: the inputs are distinct 64-bit words, and a and b are uniform
// 128-bit numbers. The proof needs arithmetic as wide as input and output
// together, less one bit, and it needs b: without it h(0) is always 0.
type multiplyShift struct{ a, b wide }

// newMultiplyShift takes a and then b from src, each with its low word first.
func newMultiplyShift(src rand.Source) multiplyShift {
	var m multiplyShift
	m.a.lo, m.a.hi = src.Uint64(), src.Uint64()
	m.b.lo, m.b.hi = src.Uint64(), src.Uint64()
	return m
}

func drawMultiplyShift(src rand.Source) Func {
	m := newMultiplyShift(src)
	return &m
}

func (m *multiplyShift) Hash(x uint64) uint64 {
	return m.b.plusProduct(m.a.lo, x).hi + m.a.hi*x
}
