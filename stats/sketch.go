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
	// counters is a CountSketch: in each row, a 4-wise independent function
	// gives an item a column and a sign.
	counters [sketchRows * sketchWidth]int64
	sample   sample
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

// add counts the requests of each entry. It hashes a batch before it touches the
// counters, so that their cache misses overlap.
func (s *sketch) add(by *Sketcher, entries []hotEntry) {
	var hashes [64]uint64
	for batch := range slices.Chunk(entries, len(hashes)) {
		for row := range sketchRows {
			for i := range batch {
				hashes[i] = by.rows[row].Hash(batch[i].item)
			}
			counters := (*[sketchWidth]int64)(s.counters[row*sketchWidth:])
			for i, h := range hashes[:len(batch)] {
				sign := int64(h>>columnBits&1)*2 - 1
				counters[h%sketchWidth] += sign * int64(batch[i].count)
			}
		}
		// The last row has bits to spare for the sample.
		for _, h := range hashes[:len(batch)] {
			if value := h >> (columnBits + 1); value < s.sample.threshold {
				s.sample.add(value)
			}
		}
	}
}

func (s *sketch) merge(other *sketch) {
	for i := range s.counters {
		s.counters[i] += other.counters[i]
	}
	s.sample.merge(&other.sample)
}

// f2 returns the median over rows of the sum of squared counters. Each row's
// sum has mean F2 and variance at most 2·F2²/width.
func (s *sketch) f2() float64 {
	var sums [sketchRows]float64
	for row := range sums {
		var sum float64
		for _, c := range s.counters[row*sketchWidth:][:sketchWidth] {
			sum += float64(c) * float64(c)
		}
		sums[row] = sum
	}
	slices.Sort(sums[:])
	return sums[sketchRows/2]
}

// f2Shortfall returns an ε such that the estimate is below (1−ε)·F2 with chance
// at most failure. With v = 2/width, Cantelli's inequality puts one row that low
// with chance at most q = v/(v+ε²). The median is that low only if two of the
// three independent rows are, which has chance at most 3·q².
func f2Shortfall(failure float64) float64 {
	q := math.Sqrt(failure / 3)
	return math.Sqrt(2.0 / sketchWidth * (1 - q) / q)
}

const (
	sampleRange = 1 << (61 - columnBits - 1)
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
