package simulate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"kwise/loadtest/keys"
)

// MaxRequests is the most requests that [Count] reads.
const MaxRequests = 1_000_000_000

// These bound the memory of a Traffic.
const (
	maxKeys     = 5_000_000
	maxKeyBytes = 256 << 20
	maxOrdered  = 2_000_000
)

// noKey stands for a keyless request in a Traffic's order.
const noKey = math.MaxUint32

// pollEvery is how many keys pass between looks at a context.
const pollEvery = 1024

// Traffic is requests, reduced to how often each key came and how many came in each
// second. Order does not affect a key's home, so a seed costs one hash for each
// distinct key. Two million requests are kept in order for the replay: those around
// the busiest minute, or without times the first.
type Traffic struct {
	keys              []keyCount
	order             []arrival
	timeline          timeline
	requests, keyless uint64
}

// arrival is one request.
type arrival struct {
	at  int64  // in Unix nanoseconds, or noTime
	key uint32 // into a Traffic's keys, or noKey
}

func (a arrival) second() int64 { return a.at / second }

// timedSource is a source that knows when each request came, as a keys.Trace does.
type timedSource interface{ Time() (time.Time, error) }

type keyCount struct {
	key   []byte
	count uint64
}

// Count reads src to its end, or to limit requests if that comes first. A limit
// of 0 asks for all of src, and fails beyond [MaxRequests]. It also fails beyond
// five million distinct keys, or 256 MiB of their text. progress, if not nil, is
// told now and then how many requests have been read. If src has the method
// Time of a [keys.Trace], the requests keep their times.
func Count(ctx context.Context, src keys.Source, limit uint64, progress func(requests uint64)) (*Traffic, error) {
	if limit > MaxRequests {
		return nil, fmt.Errorf("at most %s requests can be simulated, not %s", commas(MaxRequests), commas(limit))
	}
	c := counter{index: map[string]int{}, maxRequests: MaxRequests, maxKeys: maxKeys, maxBytes: maxKeyBytes}
	var times timeline
	timed, _ := src.(timedSource)
	replayed := stretch{size: maxOrdered}
	for limit == 0 || c.requests < limit {
		if c.requests%pollEvery == 0 {
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			if progress != nil {
				progress(c.requests)
			}
		}
		key, err := src.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		number, err := c.add(key)
		if err != nil {
			return nil, fmt.Errorf("%w: simulate its first %s requests or fewer", err, commas(c.requests))
		}
		at, record := int64(noTime), false
		if timed != nil {
			at, record = times.add(timed.Time())
		}
		replayed.add(arrival{at, number}, record)
	}
	if c.requests == 0 {
		return nil, errors.New("the traffic has no requests")
	}
	t := c.traffic(replayed.finish())
	t.timeline = times
	if times.unusable() == "" {
		t.order = times.arrange(t.order)
	}
	return t, nil
}

// stretch keeps size requests in a row: the first, or else those that end shortly
// after the last one that was wanted.
type stretch struct {
	size, seen   int
	latest, kept []arrival // latest is a ring
	wanted       bool      // a request since kept was taken
}

func (s *stretch) add(a arrival, wanted bool) {
	if s.seen < s.size {
		s.latest = append(s.latest, a)
	} else {
		s.latest[s.seen%s.size] = a
	}
	s.seen++
	s.wanted = s.wanted || wanted
	if s.seen >= s.size && s.seen%(s.size/4) == 0 {
		s.finish()
	}
}

// finish brings the kept requests up to date, and returns them.
func (s *stretch) finish() []arrival {
	if s.wanted || s.kept == nil {
		oldest := s.seen % len(s.latest)
		s.kept, s.wanted = slices.Concat(s.latest[oldest:], s.latest[:oldest]), false
	}
	return s.kept
}

type counter struct {
	index             map[string]int // into counts
	counts            []uint64
	requests, keyless uint64
	bytes             int

	maxRequests       uint64
	maxKeys, maxBytes int
}

// add returns the key's place in counts, or noKey.
func (c *counter) add(key []byte) (uint32, error) {
	i, seen := c.index[string(key)]
	switch {
	case c.requests == c.maxRequests:
		return 0, fmt.Errorf("the traffic has more than %s requests", commas(c.maxRequests))
	case len(key) == 0:
		c.keyless++
	case seen:
		c.counts[i]++
	case len(c.counts) == c.maxKeys:
		return 0, fmt.Errorf("the traffic has more than %s distinct keys", commas(c.maxKeys))
	case c.bytes+len(key) > c.maxBytes:
		return 0, fmt.Errorf("the traffic's distinct keys take more than %d MiB", c.maxBytes>>20)
	default:
		i = len(c.counts)
		c.index[string(key)] = i
		c.counts = append(c.counts, 1)
		c.bytes += len(key)
	}
	c.requests++
	if len(key) == 0 {
		return noKey, nil
	}
	return uint32(i), nil
}

// traffic packs the keys side by side, in the order in which every seed reads them.
func (c *counter) traffic(order []arrival) *Traffic {
	t := &Traffic{keys: make([]keyCount, 0, len(c.counts)), order: order, requests: c.requests, keyless: c.keyless}
	packed := make([]byte, 0, c.bytes)
	places := make([]uint32, len(c.counts))
	for key, i := range c.index {
		places[i] = uint32(len(t.keys))
		packed = append(packed, key...)
		t.keys = append(t.keys, keyCount{packed[len(packed)-len(key):], c.counts[i]})
	}
	for i, a := range order {
		if a.key != noKey {
			order[i].key = places[a.key]
		}
	}
	return t
}

// part returns the counts of some of the requests.
func (t *Traffic) part(order []arrival) *Traffic {
	part, places := &Traffic{requests: uint64(len(order))}, map[uint32]int{}
	for _, a := range order {
		if a.key == noKey {
			part.keyless++
			continue
		}
		if _, seen := places[a.key]; !seen {
			places[a.key] = len(part.keys)
			part.keys = append(part.keys, keyCount{key: t.keys[a.key].key})
		}
		part.keys[places[a.key]].count++
	}
	return part
}

// each visits the distinct keys, and reports whether it finished before ctx ended.
func (t *Traffic) each(ctx context.Context, visit func(key []byte, count uint64)) bool {
	for i, k := range t.keys {
		if i%pollEvery == 0 && ctx.Err() != nil {
			return false
		}
		visit(k.key, k.count)
	}
	return true
}
