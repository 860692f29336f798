package stats

import (
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
	"time"
)

// Latency gives quantiles of the wait for a response's head, in seconds. From
// 66 µs to 4 minutes, each is within a quarter of the true one.
type Latency struct {
	P50 float64 `json:"p50_seconds"`
	P90 float64 `json:"p90_seconds"`
	P99 float64 `json:"p99_seconds"`
}

// The buckets are part of the format of tallies. They count in units of 2^14 ns:
// one each for 0 to 3 units, and then four for each doubling.
const (
	latencyUnitBits = 14
	latencyBuckets  = 92
)

// latencies is a histogram, which adds up exactly across lanes and replicas.
type latencies [latencyBuckets]uint64

func latencyBucket(d time.Duration) uint8 {
	units := uint64(d) >> latencyUnitBits
	shift := bits.Len64(units|4) - 3
	return uint8(min(uint64(4*shift)+units>>shift, latencyBuckets-1))
}

// latencyAt returns the seconds at a place in the histogram: bucket b reaches from
// place b to place b+1.
func latencyAt(place float64) float64 {
	shift := max(int(place)/4-1, 0)
	return math.Ldexp(place-float64(4*shift), shift+latencyUnitBits) / 1e9
}

func (h *latencies) add(other *latencies) {
	for i, n := range other {
		h[i] += n
	}
}

func (h *latencies) quantiles() Latency {
	var total uint64
	for _, n := range h {
		total += n
	}
	quantile := func(q float64) float64 {
		rank := q * float64(total)
		for i, n := range h {
			if n > 0 && rank <= float64(n) {
				return math.Round(1e6*latencyAt(float64(i)+rank/float64(n))) / 1e6
			}
			rank -= float64(n)
		}
		return 0
	}
	return Latency{P50: quantile(0.5), P90: quantile(0.9), P99: quantile(0.99)}
}

// packLatencies writes unsigned varints: for each backend, each bucket that is in
// use and its count, and then latencyBuckets.
func packLatencies(all []latencies) []byte {
	var buf []byte
	for i := range all {
		for bucket, n := range &all[i] {
			if n > 0 {
				buf = binary.AppendUvarint(append(buf, byte(bucket)), n)
			}
		}
		buf = append(buf, latencyBuckets)
	}
	return buf
}

// unpackLatencies adds the result of packLatencies to c, whose backends are set.
func (c *contents) unpackLatencies(packed []byte) error {
	if len(packed) == 0 {
		return nil
	}
	if len(packed) < len(c.backends) {
		return errDamagedLatencies
	}
	u := unpacker{rest: packed}
	for i := range c.backends {
		for lowest := uint64(0); ; {
			bucket := u.next(latencyBuckets + 1)
			if u.bad || bucket < lowest {
				return errDamagedLatencies
			}
			if bucket == latencyBuckets {
				break
			}
			c.latenciesOf(i)[bucket] += u.next(maxCount)
			lowest = bucket + 1
		}
	}
	if len(u.rest) > 0 {
		return errDamagedLatencies
	}
	return nil
}

var errDamagedLatencies = errors.New("its latencies are damaged")

func (c *contents) latenciesOf(backend int) *latencies {
	if c.latencies == nil {
		c.latencies = make([]latencies, len(c.backends))
	}
	return &c.latencies[backend]
}
