package balancer

import "math"

// These functions find the first backend of a key's rendezvous order without
// ranking them all. They must agree with rank, which alone defines the order.

// topScore returns the highest score with its index in the low bits, at one
// multiplication for each backend and with no branch on the data. Inlined, its
// result would feed an address, and the compiler would then branch for max.
//
//go:noinline
func topScore(blocks []block, point uint64) (top uint64) {
	for i := range blocks {
		m := &blocks[i]
		a := max(point*m[0], point*m[1]+1)
		b := max(point*m[2]+2, point*m[3]+3)
		c := max(point*m[4]+4, point*m[5]+5)
		d := max(point*m[6]+6, point*m[7]+7)
		top = max(top, max(max(a, b), max(c, d))+uint64(i)*8)
	}
	return top
}

// manyBlocks is where topScoreOfMany was measured to overtake topScore.
const manyBlocks = 32

// topScoreOfMany gives the same result as topScore in half the instructions, at
// the price of a few mispredicted branches. It skips the blocks below a floor
// that six scores are expected to reach; for one key in 400, none does.
func topScoreOfMany(blocks []block, point uint64) (top uint64) {
	floor := -(6 * (1 << 61 / uint64(len(blocks))))
	for i := reaching(blocks, point, floor); i < len(blocks); i += 1 + reaching(blocks[i+1:], point, floor) {
		top = max(top, topScore(blocks[i:i+1], point)+uint64(i)*8)
		floor = top &^ indexMask
	}
	if top == 0 {
		return topScore(blocks, point)
	}
	return top
}

// reaching returns the position of the first block with a score that reaches
// floor, or the number of blocks.
func reaching(blocks []block, point, floor uint64) int {
	for i := range blocks {
		m := &blocks[i]
		if point*m[0] >= floor || point*m[1] >= floor || point*m[2] >= floor || point*m[3] >= floor ||
			point*m[4] >= floor || point*m[5] >= floor || point*m[6] >= floor || point*m[7] >= floor {
			return i
		}
	}
	return len(blocks)
}

// reach returns how far below 2^52 a backend of the given weight can score and
// still come before r. It follows from −log2(u) ≥ (1−u)/ln 2, with slack for any
// rounding.
func (r rank) reach(weight float64) float64 {
	return 0.6932*(1<<(scoreBits-logBits))*r.cost*weight + 1024
}

// bestOfFew gives the same result as best, mostly without its logarithms and its
// mispredicted branches. With g = 1−u, g ≤ −ln(u) ≤ g/√u. It orders backends by
// the lower bound, and is done if the first one's upper bound is still the least.
func (l *layout) bestOfFew(point uint64) int {
	first, second := lowestTwo(l.multipliers, l.inverses, point)
	i := int(first & indexMask)
	g := int64(^(point*l.multipliers[i])>>36) + 1
	upper, next := 1.001*float64(g*int64(l.inverses[i]>>indexBits+1))+1024, float64(int64(second>>indexBits))
	if upper*upper < next*next*(1-float64(g)/(1<<28)) {
		return i
	}
	return l.best(point, nil)
}

// lowestTwo returns the two least values of g/weight, each rounded down and with
// its index in the low bits.
//
//go:noinline
func lowestTwo(multipliers, inverses []uint64, point uint64) (first, second uint64) {
	first, second = math.MaxUint64, math.MaxUint64
	for i, inverse := range inverses[:len(multipliers)] {
		v := ^(point*multipliers[i])>>36*inverse + uint64(i)
		first, second = min(first, v), min(second, max(first, v))
	}
	return first, second
}

// best returns the first backend in a key's rendezvous order that accept allows,
// or −1. A nil accept allows all. It makes one pass and ranks only the few
// backends whose score is high enough to take the lead.
func (l *layout) best(point uint64, accept func(i int) bool) int {
	best, lead := -1, rank{cost: math.Inf(1)}
	floor := uint64(1) // above the padding
	for b := 0; b < len(l.blocks); b += 1 + reaching(l.blocks[b+1:], point, floor) {
		for j, m := range &l.blocks[b] {
			if point*m < floor {
				continue
			}
			i := int(l.index[b*8+j])
			if r := l.rank(point, i); r.before(lead) && (accept == nil || accept(i)) {
				best, lead = i, r
			}
			// The backends to come weigh no more than this one.
			if gap := lead.reach(l.weights[i]); gap < 1<<scoreBits {
				floor = -(uint64(int64(gap)) << indexBits)
			}
		}
	}
	return best
}
