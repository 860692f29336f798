package stats

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// packVersion changes with the layout below, the sizes of the sketches, or the
// way in which items are hashed.
const packVersion = 1

// pack encodes the sketch and the hot keys, or returns nothing if no request had
// a key. All numbers are unsigned varints:
//
//	version
//	threshold, count, and the gaps between the sample's sorted values
//	for each nonzero counter, the zeros before it and its zigzag value
//	the zeros after the last
//	floor, count, and for each hot key: fingerprint, seed, count, missed,
//	    backend, the length of its text, and the text
func (c *contents) pack(showKeys bool) []byte {
	if c.sketch == nil || c.sketch.sample.size == 0 {
		return []byte{}
	}
	var buf []byte
	put := func(values ...uint64) {
		for _, v := range values {
			buf = binary.AppendUvarint(buf, v)
		}
	}

	held := slices.DeleteFunc(slices.Clone(c.sketch.sample.slots[:]), func(v uint64) bool { return v == 0 })
	slices.Sort(held)
	put(packVersion, c.sketch.sample.threshold, uint64(len(held)))
	var last uint64
	for _, v := range held {
		put(v - last)
		last = v
	}

	var zeros uint64
	for i := range len(c.sketch.counters) {
		if v := c.sketch.counter(i); v != 0 {
			put(zeros, uint64(v<<1^v>>63))
			zeros = 0
		} else {
			zeros++
		}
	}
	put(zeros)

	put(c.hot.floor, uint64(len(c.hot.keys)))
	for _, key := range c.hot.keys {
		if !showKeys {
			key.text = ""
		}
		put(key.id.fingerprint, key.id.seed, key.count, key.missed, uint64(key.backend), uint64(len(key.text)))
		buf = append(buf, key.text...)
	}
	return slices.Clone(buf) // without spare capacity, as it is kept for long
}

var errDamaged = errors.New("its sketch is damaged")

// unpacker reads varints. After the first error it returns zeros.
type unpacker struct {
	rest []byte
	bad  bool
}

// next returns a number that is below limit.
func (u *unpacker) next(limit uint64) uint64 {
	v := u.word()
	if v >= limit {
		u.bad = true
		return 0
	}
	return v
}

func (u *unpacker) word() uint64 {
	v, n := binary.Uvarint(u.rest)
	if u.bad = u.bad || n <= 0; u.bad {
		return 0
	}
	u.rest = u.rest[n:]
	return v
}

// maxCount is above any real count, and low enough that sums cannot overflow.
const maxCount = 1 << 50

// unpack adds the result of pack to c, whose backends are already set. After an
// error, c is of no use.
func (c *contents) unpack(packed []byte) error {
	if len(packed) == 0 {
		return nil
	}
	u := unpacker{rest: packed}
	if version := u.word(); version != packVersion {
		return fmt.Errorf("its sketch has format %d, and this release reads format %d", version, packVersion)
	}
	if c.sketch == nil {
		c.sketch = newSketch()
	}

	threshold := u.next(sampleRange + 1)
	if threshold < maxSample*3/4 {
		return errDamaged
	}
	if threshold < c.sketch.sample.threshold {
		c.sketch.sample.lower(threshold)
	}
	var held uint64
	for range u.next(maxSample + 1) {
		held += u.next(threshold - held + 1)
		c.sketch.sample.add(held - 1)
	}

	const counters = sketchRows * sketchWidth
	for i := u.next(counters + 1); i < counters; i += 1 + u.next(counters-i) {
		v := u.next(2 * maxCount)
		if u.bad {
			return errDamaged
		}
		c.sketch.bump(int(i), int64(v>>1)^-int64(v&1))
	}

	hot := hotList{floor: u.next(maxCount)}
	for range u.next(hotKept + 1) {
		key := hotKey{
			id:    hotID{fingerprint: u.word(), seed: u.word()},
			count: u.next(maxCount), missed: u.next(maxCount), backend: int(u.next(uint64(len(c.backends)))),
		}
		length := u.next(MaxKeyBytes + 1)
		if length > uint64(len(u.rest)) {
			return errDamaged
		}
		key.text, u.rest = string(u.rest[:length]), u.rest[length:]
		hot.keys = append(hot.keys, key)
	}
	if u.bad || len(u.rest) > 0 {
		return errDamaged
	}
	c.hot.merge(hot)
	return nil
}
