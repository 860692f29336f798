package hashfam

import "math/rand/v2"

// matrix is a function of the "matrix" family:
//
//	h(x) = A·x + b over GF(2), with A of 64×64 bits and b of 64
//
// Guarantee: exactly 3-wise independent and uniform over 64 bits, because any
// three distinct bit vectors are affinely independent. It is not 4-wise: if
// four inputs XOR to zero, so do their values.
//
// Assumptions: the inputs are distinct 64-bit words, and A and b are uniform.
//
// Entry [i][v] is A times the word whose byte i is v. Table 0 also includes b.
type matrix [8][256]uint64

// drawMatrix takes b from src, then the columns of A for bits 0 to 63 of x.
func drawMatrix(src rand.Source) Func {
	m := new(matrix)
	m[0][0] = src.Uint64()
	for i := range m {
		table := &m[i]
		for bit := 1; bit < len(table); bit <<= 1 {
			column := src.Uint64()
			for v := range bit {
				table[bit|v] = table[v] ^ column
			}
		}
	}
	return m
}

func (m *matrix) Hash(x uint64) uint64 {
	return m[0][byte(x)] ^ m[1][byte(x>>8)] ^ m[2][byte(x>>16)] ^ m[3][byte(x>>24)] ^
		m[4][byte(x>>32)] ^ m[5][byte(x>>40)] ^ m[6][byte(x>>48)] ^ m[7][byte(x>>56)]
}
