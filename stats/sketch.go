package stats

import (
	"math"
	"slices"
	"sync"
)

const (
	sketchRows  = 3
	columnBits  = 15
	sketchWidth = 1 << columnBits
)

// sketch summarises the items of a stream in fixed memory. It depends only on
// how often each item came, not on the order or on how the stream was split, so
// the sum of several sketches is exactly the sketch of their streams together.
type sketch struct {
	// counters is a CountSketch: each row takes an item's column and sign from
	// 16 bits of its own in one 8-wise independent hash value.
	//
	// A counter is its 16 bits here plus its entry in carries, which few have.
	// That keeps the rows in a core's cache, where 64-bit ones do not fit.
	counters [sketchRows * sketchWidth]int16
	carries  map[int]int64

	sample sample
}

var spareSketches = sync.Pool{New: func() any { return new(sketch) }}

func newSketch() *sketch {
	s := spareSketches.Get().(*sketch)
	*s = sketch{}
	s.sample.threshold = sampleRange
	return s
}

func (s *sketch) release() {
	if s != nil {
		spareSketches.Put(s)
	}
}

func (s *sketch) counter(i int) int64 { return int64(s.counters[i]) + s.carries[i] }

func (s *sketch) bump(i int, by int64) {
	sum := int64(s.counters[i]) + by
	s.counters[i] = int16(sum)
	if carry := sum - int64(int16(sum)); carry != 0 {
		if s.carries == nil {
			s.carries = map[int]int64{}
		}
		s.carries[i] += carry
	}
}

// add counts the requests of each entry. It hashes a batch before it touches the
// counters, so that their cache misses overlap.
func (s *sketch) add(by *Sketcher, entries []hotEntry) {
	var hashes [64]uint64
	for batch := range slices.Chunk(entries, len(hashes)) {
		for i := range batch {
			hashes[i] = by.hash.Hash(batch[i].item)
		}
		for i, h := range hashes[:len(batch)] {
			if value := h >> (61 - sampleBits); value < s.sample.threshold {
				s.sample.add(value)
			}
			count := int64(batch[i].count)
			for row := range sketchRows {
				sign := int64(h>>columnBits&1)*2 - 1
				s.bump(row*sketchWidth+int(h%sketchWidth), sign*count)
				h >>= columnBits + 1
			}
		}
	}
}

func (s *sketch) merge(other *sketch) {
	for i, c := range &other.counters {
		s.bump(i, int64(c))
	}
	for i, carry := range other.carries {
		s.bump(i, carry)
	}
	s.sample.merge(&other.sample)
}

// rowSums returns each row's sum of squared counters, which has mean F2 and
// variance at most 2·F2²/width.
func (s *sketch) rowSums() (sums [sketchRows]float64) {
	for row := range sums {
		var sum int64
		for _, c := range s.counters[row*sketchWidth:][:sketchWidth] {
			sum += int64(c) * int64(c)
		}
		sums[row] = float64(sum)
	}
	for i := range s.carries {
		whole, counted := float64(s.counter(i)), float64(s.counters[i])
		sums[i/sketchWidth] += whole*whole - counted*counted
	}
	return sums
}

// f2 returns the median of the rows' estimates.
func (s *sketch) f2() float64 {
	sums := s.rowSums()
	slices.Sort(sums[:])
	return sums[sketchRows/2]
}

// f2Shortfall returns an ε such that the estimate is below (1−ε)·F2 with chance
// at most failure. With v = 2/width, Cantelli's inequality puts one row that low
// with chance at most q = v/(v+ε²). It does so from the mean of a square whose
// terms involve four items each. For two rows the terms involve eight, so with
// 8-wise independence the means multiply, and both are low with chance at most
// q². The median is low only if one of the three pairs of rows is: at most 3·q².
func f2Shortfall(failure float64) float64 {
	q := math.Sqrt(failure / 3)
	return math.Sqrt(2.0 / sketchWidth * (1 - q) / q)
}

const (
	sampleBits  = 45
	sampleRange = 1 << sampleBits
	sampleSlots = 1 << 15
	maxSample   = sampleSlots * 3 / 4
)

// sample is a coordinated sample: the set of hash values below a threshold. The
// threshold falls by a quarter whenever more than maxSample values are held, so
// it too depends only on the set of items.
type sample struct {
	threshold uint64
	size      int
	slots     [sampleSlots]uint64 // value+1, by linear probing; 0 is free
}

func (s *sample) add(value uint64) {
	if value >= s.threshold {
		return
	}
	s.insert(value)
	for s.size > maxSample {
		s.lower(s.threshold - s.threshold/4)
	}
}

func (s *sample) insert(value uint64) {
	for i := value; ; i++ {
		switch slot := &s.slots[i%sampleSlots]; *slot {
		case 0:
			*slot = value + 1
			s.size++
			return
		case value + 1:
			return
		}
	}
}

// lower drops the values at or above a new threshold. Walking on from a free
// slot, each value that stays moves only into slots already passed.
func (s *sample) lower(threshold uint64) {
	s.threshold = threshold
	start := slices.Index(s.slots[:], 0)
	for i := range sampleSlots {
		slot := &s.slots[(start+i)%sampleSlots]
		if held := *slot; held != 0 {
			*slot = 0
			s.size--
			if held <= threshold {
				s.insert(held - 1)
			}
		}
	}
}

func (s *sample) merge(other *sample) {
	if s.size == 0 && other.threshold <= s.threshold {
		*s = *other
		return
	}
	if other.threshold < s.threshold {
		s.lower(other.threshold)
	}
	for _, held := range &other.slots {
		if held != 0 {
			s.add(held - 1)
		}
	}
}

// f0 estimates the number of distinct items. It is exact up to maxSample.
func (s *sample) f0() float64 {
	return float64(s.size) * (sampleRange / float64(s.threshold))
}
