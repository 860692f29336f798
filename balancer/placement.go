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

	// inverses is for bestOfFew: 2^24 times the least weight over each one,
	// rounded down and shifted left by indexBits.
	inverses []uint64

	// slots is for Modulo: the running total of the weights, in thousandths
	// divided by their greatest common divisor.
	slots []uint64

	standbys
	limited bool // some backend has MaxRequests
}

// block is a cache line of multipliers. The last is padded with zeros, which
// score below any backend.
type block [8]uint64

func newLayout(list []Backend) (*layout, error) {
	list, err := sortedBackends(list)
	if err != nil {
		return nil, err
	}
	l, lightest := &layout{equal: true}, float64(maxWeight)
	var divisor uint64
	for i, b := range list {
		digest := sha256.Sum256([]byte("kwise backend " + b.Name))
		l.multipliers = append(l.multipliers, (binary.BigEndian.Uint64(digest[:])|1)<<indexBits)
		l.names, l.weights = append(l.names, b.Name), append(l.weights, b.Weight)
		l.index, l.limited = append(l.index, uint16(i)), l.limited || b.MaxRequests > 0
		l.equal, lightest = l.equal && b.Weight == list[0].Weight, min(lightest, b.Weight)
		divisor = gcd(divisor, thousandths(b.Weight))
	}
	slices.SortStableFunc(l.index, func(a, b uint16) int { return cmp.Compare(l.weights[b], l.weights[a]) })
	l.blocks = make([]block, (len(list)+7)/8)
	var total uint64
	for i, b := range list {
		l.blocks[i/8][i%8] = l.multipliers[l.index[i]]
		l.inverses = append(l.inverses, uint64(lightest/b.Weight*(1<<24))<<indexBits)
		total += thousandths(b.Weight) / divisor
		l.slots = append(l.slots, total)
	}
	l.standbys, err = newStandbys(list)
	return l, err
}

func thousandths(weight float64) uint64 { return uint64(math.Round(weight * 1000)) }

func gcd(a, b uint64) uint64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

func (l *layout) same(other *layout) bool {
	return slices.Equal(l.names, other.names) && slices.Equal(l.weights, other.weights) && slices.Equal(l.levels, other.levels)
}

// shares lists each backend with the chance that it is a key's home.
func (l *layout) shares(placement Placement) []stats.Backend {
	list := make([]stats.Backend, len(l.names))
	var total float64
	for i, weight := range l.weights {
		if placement == Modulo {
			weight = float64(thousandths(weight))
		}
		if l.level(i) > 0 {
			weight = 0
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
	case l.primaries != nil:
		return int(l.primary[l.primaries.home(placement, value)])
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

// order lists every backend: home, and then the rest of each level in rendezvous order.
func (l *layout) order(point uint64, home int) []int {
	ranks, order := make([]rank, len(l.names)), make([]int, len(l.names))
	for i := range order {
		ranks[i], order[i] = l.rank(point, i), i
	}
	ranks[home].cost = -1
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(l.level(a)-l.level(b), cmp.Compare(ranks[a].cost, ranks[b].cost), cmp.Compare(ranks[b].score, ranks[a].score))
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
