package forward

import (
	"runtime"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/fault"
)

var latencyBounds = [...]time.Duration{
	250 * time.Microsecond, 500 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond,
	5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond, time.Second,
	2500 * time.Millisecond, 5 * time.Second, 10 * time.Second, 30 * time.Second, time.Minute,
}

// Tally counts a pool's requests. It lasts through reloads.
type Tally struct {
	stripes                []stripe
	faults                 fault.Tally
	retries, retriesDenied atomic.Uint64
	trailersDropped        atomic.Uint64
	trailerLines           fault.Throttle
}

// stripe holds the counts that every request adds to, for some of the
// connections, so that cores seldom write to the same cache line.
type stripe struct {
	statuses [5]atomic.Uint64
	micros   atomic.Uint64
	buckets  [len(latencyBounds) + 1]atomic.Uint64
}

// NewTally returns an empty Tally.
func NewTally() *Tally {
	return &Tally{stripes: make([]stripe, 2*runtime.GOMAXPROCS(0)-1)}
}

func (t *Tally) observe(connection uint64, status int, took time.Duration) {
	s := &t.stripes[uint32(connection)%uint32(len(t.stripes))]
	bucket := 0
	for bucket < len(latencyBounds) && took > latencyBounds[bucket] {
		bucket++
	}
	s.buckets[bucket].Add(1)
	s.micros.Add(uint64((took + time.Microsecond/2) / time.Microsecond))
	s.statuses[min(status/100, 5)-1].Add(1)
}

// Counts is a reading of a Tally. Package proxy documents the fields.
type Counts struct {
	Statuses [5]uint64
	Latency  struct {
		Buckets map[float64]uint64
		Count   uint64
		Sum     float64
	}
	Failures               map[string]uint64
	Retries, RetriesDenied uint64
	TrailersDropped        uint64
}

// Read returns the current counts.
func (t *Tally) Read() Counts {
	counts := Counts{Failures: t.faults.InPool(), Retries: t.retries.Load(), RetriesDenied: t.retriesDenied.Load()}
	counts.TrailersDropped = t.trailersDropped.Load()
	counts.Latency.Buckets = map[float64]uint64{}
	for i := range t.stripes {
		s := &t.stripes[i]
		for class := range s.statuses {
			counts.Statuses[class] += s.statuses[class].Load()
		}
		var sum uint64
		for bucket, bound := range latencyBounds {
			sum += s.buckets[bucket].Load()
			counts.Latency.Buckets[bound.Seconds()] += sum
		}
		counts.Latency.Count += sum + s.buckets[len(latencyBounds)].Load()
		counts.Latency.Sum += float64(s.micros.Load()) / 1e6
	}
	return counts
}
