package balancer

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/bits"
	"slices"
	"sync"

	"kwise/stats"
)

// Everything that decides an order here is part of the mapping format, which
// docs/mathematics.md specifies and golden vectors pin. It uses integers and
// lone IEEE 754 operations, which round alike on every CPU.

const (
	indexBits = 12 // enough for maxBackends
	indexMask = 1<<indexBits - 1
	scoreBits = 64 - indexBits
)

// layout is a list of backends, sorted by name and ready for placement. It is
// immutable, and knows nothing of seeds or health.
type layout struct {
	// blocks holds the multipliers, heaviest backend first and then by name,
	// and index says whose each one is. With equal weights that is the order
	// of the list.
	blocks []block
	equal  bool
	index  []uint16

	// multipliers holds an odd 52-bit number for each name, shifted left by
	// indexBits. A backend's score is the top 52 bits of point × multiplier.
	multipliers []uint64

	names   []string
	weights []float64

	// inverses is for bestOfFew: ⌊2^24·lightest/weight⌋, shifted left by
	// indexBits.
	inverses []uint64
	lightest float64

	// slots is for Modulo: the running total of the weights, in thousandths
	// divided by their greatest common divisor.
	slots []uint64
}

// block is a cache line of multipliers. The last is padded with zeros, which
// score below any backend.
type block [8]uint64

func newLayout(list []Backend) (*layout, error) {
	list, err := sortedBackends(list)
	if err != nil {
		return nil, err
	}
	l := &layout{equal: true, lightest: maxWeight}
	var divisor uint64
	for i, b := range list {
		digest := sha256.Sum256([]byte("kwise backend " + b.Name))
		l.multipliers = append(l.multipliers, (binary.BigEndian.Uint64(digest[:])|1)<<indexBits)
		l.names, l.weights = append(l.names, b.Name), append(l.weights, b.Weight)
		l.index = append(l.index, uint16(i))
		l.equal, l.lightest = l.equal && b.Weight == list[0].Weight, min(l.lightest, b.Weight)
		divisor = gcd(divisor, thousandths(b.Weight))
	}
	slices.SortStableFunc(l.index, func(a, b uint16) int { return cmp.Compare(l.weights[b], l.weights[a]) })
	l.blocks = make([]block, (len(list)+7)/8)
	var total uint64
	for i, b := range list {
		l.blocks[i/8][i%8] = l.multipliers[l.index[i]]
		l.inverses = append(l.inverses, uint64(l.lightest/b.Weight*(1<<24))<<indexBits)
		total += thousandths(b.Weight) / divisor
		l.slots = append(l.slots, total)
	}
	return l, nil
}

func thousandths(weight float64) uint64 { return uint64(math.Round(weight * 1000)) }

func gcd(a, b uint64) uint64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

func (l *layout) same(other *layout) bool {
	return slices.Equal(l.names, other.names) && slices.Equal(l.weights, other.weights)
}

// shares lists each backend with the chance that it is a key's home.
func (l *layout) shares(placement Placement) []stats.Backend {
	list := make([]stats.Backend, len(l.names))
	var total float64
	for i, weight := range l.weights {
		if placement == Modulo {
			weight = float64(thousandths(weight))
		}
		list[i] = stats.Backend{Name: l.names[i], Share: weight}
		total += weight
	}
	for i := range list {
		list[i].Share /= total
	}
	return list
}

// home returns the index of the home of a hash value. The list is not empty.
func (l *layout) home(placement Placement, value uint64) int {
	point, few := pointOf(value), len(l.blocks) < manyBlocks
	switch {
	case placement == Modulo:
		slot := value % l.slots[len(l.slots)-1]
		if l.equal {
			return int(slot)
		}
		i, _ := slices.BinarySearch(l.slots, slot+1)
		return i
	case l.equal && few:
		return int(topScore(l.blocks, point) & indexMask)
	case l.equal:
		return int(topScoreOfMany(l.blocks, point) & indexMask)
	case few:
		return l.bestOfFew(point)
	}
	return l.best(point, nil)
}

// mix is the finaliser of SplitMix64, a bijection in which every input bit
// affects every output bit.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// pointOf is what all of a key's scores come from. Being odd, it gives distinct
// multipliers distinct scores.
func pointOf(value uint64) uint64 { return mix(value) | 1 }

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

// rank is a backend's place in one key's order. For a uniform score u in (0, 1),
// cost = −log2(u)/weight is exponential with a rate in proportion to the weight,
// so a backend has the lowest cost with a chance of exactly its share. Among
// equal weights, a higher score never costs more.
type rank struct {
	cost  float64
	score uint64 // with the index in the low bits
}

func (l *layout) rank(point uint64, i int) rank {
	product := point * l.multipliers[i]
	return rank{cost: float64(negLog2(product>>indexBits)) / l.weights[i], score: product + uint64(i)}
}

func (r rank) before(other rank) bool {
	return r.cost < other.cost || r.cost == other.cost && r.score > other.score
}

// reach returns how far below 2^52 a backend of the given weight can score and
// still come before r. It follows from −log2(u) ≥ (1−u)/ln 2, with slack for any
// rounding, so it only prunes and is no part of the format.
func (r rank) reach(weight float64) float64 {
	return 0.6932*(1<<(scoreBits-logBits))*r.cost*weight + 1024
}

// bestOfFew gives the same result as best, mostly without its mispredicted
// branches. It orders backends by (1−u)/weight, which is a little below their
// cost, and is done if the second of them is out of the first one's reach.
func (l *layout) bestOfFew(point uint64) int {
	first, second := lowestTwo(l.multipliers, l.inverses, point)
	if i := int(first & indexMask); l.rank(point, i).reach(l.lightest) < float64(int64(second>>indexBits)) {
		return i
	}
	return l.best(point, nil)
}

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

// order lists every backend: home, and then the rest in rendezvous order.
func (l *layout) order(point uint64, home int) []int {
	ranks, order := make([]rank, len(l.names)), make([]int, len(l.names))
	for i := range order {
		ranks[i], order[i] = l.rank(point, i), i
	}
	ranks[home].cost = -1
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(cmp.Compare(ranks[a].cost, ranks[b].cost), cmp.Compare(ranks[b].score, ranks[a].score))
	})
	return order
}

const (
	logSegments = 4096
	logBits     = 48 // fractional bits of a logarithm
)

// negLog2 returns −log2(score/2^52) in units of 2^−48, for a score above zero.
// It interpolates linearly in logTable, and never rises with the score.
func negLog2(score uint64) uint64 {
	shift := bits.LeadingZeros64(score)
	fraction := score << shift << 1
	table, segment := logTable(), fraction>>52
	step, _ := bits.Mul64(table[segment+1]-table[segment], fraction<<12)
	return uint64(shift-indexBits+1)<<logBits - table[segment] - step
}

// logTable holds log2(1 + j/4096), found a bit at a time by squaring.
var logTable = sync.OnceValue(func() *[logSegments + 1]uint64 {
	table := new([logSegments + 1]uint64)
	for j := range uint64(logSegments) {
		x := 1<<63 | j<<51 // in [1, 2), with 63 fractional bits
		for range logBits {
			x, _ = bits.Mul64(x, x)
			bit := x >> 63
			table[j] = table[j]<<1 | bit
			x <<= 1 - bit
		}
	}
	table[logSegments] = 1 << logBits
	return table
})
