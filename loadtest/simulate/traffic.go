package simulate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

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

// Traffic is one window of requests, reduced to how often each key came. Order
// does not affect a key's home, so a seed costs one hash for each distinct key.
// The order of the first two million requests is kept for the replay.
type Traffic struct {
	keys              []keyCount
	order             []uint32 // into keys
	requests, keyless uint64
}

type keyCount struct {
	key   []byte
	count uint64
}

// Count reads src to its end, or to limit requests if that comes first. A limit
// of 0 asks for all of src, and fails beyond [MaxRequests]. It also fails beyond
// five million distinct keys, or 256 MiB of their text. progress, if not nil, is
// told now and then how many requests have been read.
func Count(ctx context.Context, src keys.Source, limit uint64, progress func(requests uint64)) (*Traffic, error) {
	if limit > MaxRequests {
		return nil, fmt.Errorf("at most %s requests can be simulated, not %s", commas(MaxRequests), commas(limit))
	}
	c := counter{index: map[string]int{}, maxRequests: MaxRequests, maxKeys: maxKeys, maxBytes: maxKeyBytes}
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
		if err := c.add(key); err != nil {
			return nil, fmt.Errorf("%w: simulate its first %s requests or fewer", err, commas(c.requests))
		}
	}
	if c.requests == 0 {
		return nil, errors.New("the traffic has no requests")
	}
	return c.traffic(), nil
}

type counter struct {
	index             map[string]int // into counts
	counts            []uint64
	order             []uint32 // into counts
	requests, keyless uint64
	bytes             int

	maxRequests       uint64
	maxKeys, maxBytes int
}

func (c *counter) add(key []byte) error {
	i, seen := c.index[string(key)]
	switch {
	case c.requests == c.maxRequests:
		return fmt.Errorf("the traffic has more than %s requests", commas(c.maxRequests))
	case len(key) == 0:
		c.keyless++
	case seen:
		c.counts[i]++
	case len(c.counts) == c.maxKeys:
		return fmt.Errorf("the traffic has more than %s distinct keys", commas(c.maxKeys))
	case c.bytes+len(key) > c.maxBytes:
		return fmt.Errorf("the traffic's distinct keys take more than %d MiB", c.maxBytes>>20)
	default:
		i = len(c.counts)
		c.index[string(key)] = i
		c.counts = append(c.counts, 1)
		c.bytes += len(key)
	}
	if c.requests++; c.requests <= maxOrdered {
		number := uint32(noKey)
		if len(key) > 0 {
			number = uint32(i)
		}
		c.order = append(c.order, number)
	}
	return nil
}

// traffic packs the keys side by side, in the order in which every seed reads them.
func (c *counter) traffic() *Traffic {
	t := &Traffic{keys: make([]keyCount, 0, len(c.counts)), order: c.order, requests: c.requests, keyless: c.keyless}
	packed := make([]byte, 0, c.bytes)
	places := make([]uint32, len(c.counts))
	for key, i := range c.index {
		places[i] = uint32(len(t.keys))
		packed = append(packed, key...)
		t.keys = append(t.keys, keyCount{packed[len(packed)-len(key):], c.counts[i]})
	}
	for i, number := range t.order {
		if number != noKey {
			t.order[i] = places[number]
		}
	}
	return t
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
