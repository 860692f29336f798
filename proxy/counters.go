package proxy

import (
	"runtime"
	"sync/atomic"
	"time"
)

// Counters is what a Server has done since New. Its counts never fall, though
// a pool's go when a reload removes the pool.
type Counters struct {
	Pools map[string]PoolCounters

	// Refused counts, by reason, the requests and connections that got to no pool.
	Refused map[string]uint64

	Connections      int // open now
	Accepted         uint64
	AcceptErrors     uint64
	Panics           uint64
	AccessLogDropped uint64
}

// PoolCounters covers the requests that were routed to one pool.
type PoolCounters struct {
	// Statuses counts final statuses by class, from 1xx (upgrades) to 5xx and
	// above. A client that left before its answer counts as 499.
	Statuses [5]uint64

	// Latency runs from a complete request head to the end of the response,
	// or for an upgrade to the 101.
	Latency Histogram

	// Failures counts, by reason, the requests without a complete response
	// from a backend.
	Failures map[string]uint64

	Retries       uint64 // attempts on a further backend
	RetriesDenied uint64 // safe retries that the budget refused
	Ejections     uint64

	Discovery         bool // the pool has it
	DiscoveryFailures uint64
	DiscoveryFailing  bool // the latest lookup failed, wholly or in part
}

// Histogram is a distribution of times, in seconds.
type Histogram struct {
	Buckets map[float64]uint64 // cumulative counts, by upper bound
	Count   uint64
	Sum     float64
}

var latencyBounds = [...]time.Duration{
	250 * time.Microsecond, 500 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond,
	5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond, time.Second,
	2500 * time.Millisecond, 5 * time.Second, 10 * time.Second, 30 * time.Second, time.Minute,
}

type serverCounters struct {
	refused                        [reasonCount]atomic.Uint64
	accepted, acceptErrors, panics atomic.Uint64
}

type poolCounters struct {
	stripes []stripe

	failures                          [reasonCount]atomic.Uint64
	retries, retriesDenied, ejections atomic.Uint64
	discoveryFailures                 atomic.Uint64
	discoveryFailing                  atomic.Bool
}

// stripe holds the counts that every request adds to, for some of the
// connections, so that cores seldom write to the same cache line.
type stripe struct {
	statuses [5]atomic.Uint64
	micros   atomic.Uint64
	buckets  [len(latencyBounds) + 1]atomic.Uint64
}

func newPoolCounters() *poolCounters {
	return &poolCounters{stripes: make([]stripe, 2*runtime.GOMAXPROCS(0)-1)}
}

func (c *poolCounters) observe(connection uint64, status int, took time.Duration) {
	s := &c.stripes[uint32(connection)%uint32(len(c.stripes))]
	bucket := 0
	for bucket < len(latencyBounds) && took > latencyBounds[bucket] {
		bucket++
	}
	s.buckets[bucket].Add(1)
	s.micros.Add(uint64((took + time.Microsecond/2) / time.Microsecond))
	s.statuses[min(status/100, 5)-1].Add(1)
}

// Counters returns the current counts.
func (s *Server) Counters() Counters {
	c := Counters{
		Pools:            map[string]PoolCounters{},
		Refused:          byReason(&s.counters.refused, headTooLarge, internalError),
		Connections:      s.conns.count(),
		Accepted:         s.counters.accepted.Load(),
		AcceptErrors:     s.counters.acceptErrors.Load(),
		Panics:           s.counters.panics.Load(),
		AccessLogDropped: s.accessLines.dropped.Load(),
	}
	for _, p := range s.current.Load().pools {
		counts := p.counters.read()
		counts.Discovery = p.Discovery.Name != ""
		c.Pools[p.Balancer.Name] = counts
	}
	return c
}

func byReason(counts *[reasonCount]atomic.Uint64, first, last reason) map[string]uint64 {
	named := map[string]uint64{}
	for r := first; r <= last; r++ {
		named[reasons[r].name] = counts[r].Load()
	}
	return named
}

func (c *poolCounters) read() PoolCounters {
	counts := PoolCounters{
		Latency:           Histogram{Buckets: map[float64]uint64{}},
		Failures:          byReason(&c.failures, badRequest, shutDown),
		Retries:           c.retries.Load(),
		RetriesDenied:     c.retriesDenied.Load(),
		Ejections:         c.ejections.Load(),
		DiscoveryFailures: c.discoveryFailures.Load(),
		DiscoveryFailing:  c.discoveryFailing.Load(),
	}
	for i := range c.stripes {
		s := &c.stripes[i]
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
