package hashfam

import (
	"math"
	"slices"
	"testing"
)

// A model is a family in miniature, small enough to enumerate. Each one is
// embedded in the real family, so every value comes from the production Draw
// and Hash and only the source is scripted.
type model struct {
	parameters, choices int // each parameter runs over [0, choices)
	draw                func(parameters []uint64) Func
	inputs              []uint64
	outputs             int // the number of values that output can take
	output              func(hash uint64) int
}

// values returns, for every function of the model, its output at every input.
func (m model) values() [][]int {
	var rows [][]int
	parameters := make([]uint64, m.parameters)
	for code := range int(math.Pow(float64(m.choices), float64(m.parameters))) {
		for i := range parameters {
			parameters[i] = uint64(code % m.choices)
			code /= m.choices
		}
		f := m.draw(parameters)
		row := make([]int, len(m.inputs))
		for i, x := range m.inputs {
			row[i] = m.output(f.Hash(x))
		}
		rows = append(rows, row)
	}
	return rows
}

// independent reports whether, at every d inputs, every tuple of outputs is
// given by exactly as many functions as every other.
func (m model) independent(rows [][]int, d int) bool {
	counts := make([]int, int(math.Pow(float64(m.outputs), float64(d))))
	var extend func(chosen []int, from int) bool
	extend = func(chosen []int, from int) bool {
		if len(chosen) < d {
			for i := from; i < len(m.inputs); i++ {
				if !extend(append(chosen, i), i+1) {
					return false
				}
			}
			return true
		}
		clear(counts)
		for _, row := range rows {
			tuple := 0
			for _, i := range chosen {
				tuple = tuple*m.outputs + row[i]
			}
			counts[tuple]++
		}
		return slices.Min(counts) == slices.Max(counts)
	}
	return extend(nil, 0)
}

func (m model) checkExactly(t *testing.T, d int) {
	t.Helper()
	rows := m.values()
	if !m.independent(rows, d) {
		t.Errorf("not %d-wise independent", d)
	}
	if m.independent(rows, d+1) {
		t.Errorf("appears %d-wise independent, which its size or structure rules out", d+1)
	}
}

// With coefficients and inputs below q, no value reaches 2^61−1, so the real
// hash taken modulo q is the polynomial over GF(q).
func primeModel(family Family, q int) model {
	m := model{
		parameters: family.Independence(), choices: q, outputs: q,
		draw:   func(a []uint64) Func { return family.Draw(elements(a...)) },
		output: func(h uint64) int { return int(h % uint64(q)) },
	}
	for x := range uint64(q) {
		m.inputs = append(m.inputs, x)
	}
	return m
}

func TestPolynomial_IndependentOverGF7(t *testing.T) {
	for d := 2; d <= 6; d++ {
		primeModel(mustFamily(t, "polynomial", d), 7).checkExactly(t, d)
	}
}

func TestPairwise_IndependentOverGF31(t *testing.T) {
	m := primeModel(mustFamily(t, "pairwise", 0), 31)
	m.checkExactly(t, 2)

	nonConstant := slices.DeleteFunc(m.values(), func(row []int) bool { return row[0] == row[1] })
	if m.independent(nonConstant, 2) {
		t.Error("appears pairwise independent without a = 0")
	}
}

// GF(16) is a subfield of GF(2^64): zero and the 15th roots of unity.
func TestGF2_IndependentOverItsSubfield(t *testing.T) {
	subfield := []uint64{0}
	for i := range uint64(15) {
		subfield = append(subfield, gfPower(2, math.MaxUint64/15*i))
	}
	for d, inputs := range map[int]int{2: 16, 3: 16, 4: 7} {
		family := mustFamily(t, "gf2", d)
		model{
			parameters: d, choices: 16, outputs: 16, inputs: subfield[:inputs],
			draw: func(a []uint64) Func {
				src := new(script)
				for _, i := range a {
					src.words = append(src.words, subfield[i])
				}
				return family.Draw(src)
			},
			output: func(h uint64) int { return slices.Index(subfield, h) },
		}.checkExactly(t, d)
	}
}

// Bits 61 to 66 of a and b form a 6-bit multiply-add-shift from 4 bits to 3,
// which straddles the two words and so depends on the carry between them.
func TestMultiplyShift_IndependentAtSixBits(t *testing.T) {
	family := mustFamily(t, "multiply-shift", 0)
	m := model{
		parameters: 2, choices: 64, outputs: 8,
		inputs: []uint64{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15},
		draw: func(p []uint64) Func {
			return family.Draw(&script{words: []uint64{p[0] << 61, p[0] >> 3, p[1] << 61, p[1] >> 3}})
		},
		output: func(h uint64) int { return int(h & 7) },
	}
	m.checkExactly(t, 2)

	withoutAdd := m.values()[:m.choices]
	if m.independent(withoutAdd, 1) {
		t.Error("appears uniform with b = 0")
	}
}

// Four input bits, two of them in one byte table, and two output bits.
func TestMatrix_IndependentAtFourBits(t *testing.T) {
	family := mustFamily(t, "matrix", 0)
	bits := []int{1, 7, 8, 60}
	inputs := []uint64{0}
	for _, bit := range bits {
		for _, x := range inputs {
			inputs = append(inputs, x|1<<bit)
		}
	}
	model{
		parameters: 1 + len(bits), choices: 4, outputs: 4, inputs: inputs,
		draw: func(p []uint64) Func {
			words := make([]uint64, 65)
			words[0] = p[0]
			for i, bit := range bits {
				words[1+bit] = p[1+i]
			}
			return family.Draw(&script{words: words})
		},
		output: func(h uint64) int { return int(h) },
	}.checkExactly(t, 3)
}
