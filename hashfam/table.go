package hashfam

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
)

const (
	maxTableKeys  = 1 << 26
	maxTableBytes = math.MaxUint32
	// slotsPerKey caps the second level. It needs under 2 on average, so by
	// Markov's inequality at least half of all draws fit.
	slotsPerKey = 4
	// tableDraws bounds the tries at each level. Each succeeds at least half
	// the time, so only a source that is not random uses them up.
	tableDraws = 64
)

// Table is an immutable set of keys in a two-level perfect hash table, after
// Fredman, Komlós and Szemerédi. A pairwise independent function spreads n keys
// over n buckets. A bucket of b keys owns b² slots, and a second function under
// which those keys do not collide.
//
// Guarantee: building takes expected time linear in the size of the keys, the
// table has at most 4n slots, and every lookup reads one bucket and at most one
// slot. The key found there is compared in full, so answers are always exact.
//
// Assumption, for the building time only: the keys do not depend on the source.
//
// A Table is safe for concurrent use. The zero Table and a nil one are empty.
type Table struct {
	prehash Prehash
	first   multiplyShift
	// Buckets share these: each names the first one that separates its keys.
	second  [tableDraws]multiplyShift
	buckets []bucket
	slots   []uint32 // a key's index plus one, or 0
	// Key i is text[offsets[i]:offsets[i+1]]. Packed so, a million keys give
	// the garbage collector nothing to scan.
	text    []byte
	offsets []uint32
}

type bucket struct {
	start  uint32 // its first slot
	keys   uint16 // keys² ≤ slotsPerKey·maxTableKeys, so this cannot overflow
	second uint8
}

// DuplicateKeyError reports a key that was given to [NewTable] twice. It names
// positions only, since keys can be credentials.
type DuplicateKeyError struct {
	First, Second int // indexes into the keys, with First < Second
}

func (e *DuplicateKeyError) Error() string {
	return fmt.Sprintf("the keys at indexes %d and %d are the same", e.First, e.Second)
}

// NewTable builds a table of keys, which it copies. They must be distinct, or
// the error is a [*DuplicateKeyError] for the earliest repeat. A table holds at
// most 2^26 keys, of less than 4 GiB together. The source affects the layout
// but never an answer.
func NewTable(keys []string, src rand.Source) (*Table, error) {
	t := new(Table)
	if err := t.pack(keys); err != nil {
		return nil, err
	}
	b := tableBuilder{
		Table: t,
		sums:  make([]uint64, len(keys)),
		heads: make([]uint32, len(keys)),
		next:  make([]uint32, len(keys)),
	}
	t.buckets = make([]bucket, len(keys))
	for range tableDraws {
		slots, ok, err := b.spread(src)
		if err != nil {
			return nil, err
		}
		if ok && b.separate(slots, src) {
			return t, nil
		}
	}
	return nil, errors.New("no perfect hash function found: the source is not random")
}

// Lookup returns the position of key among those given to [NewTable].
func (t *Table) Lookup(key []byte) (index int, ok bool) {
	if t == nil || len(t.buckets) == 0 {
		return 0, false
	}
	sum := t.prehash.Sum(key)
	b := t.buckets[t.bucketOf(sum)]
	if b.keys == 0 {
		return 0, false
	}
	entry := t.slots[t.slotOf(b, sum)]
	if entry == 0 || !bytes.Equal(t.key(entry-1), key) {
		return 0, false
	}
	return int(entry - 1), true
}

func (t *Table) key(i uint32) []byte { return t.text[t.offsets[i]:t.offsets[i+1]] }

func (t *Table) bucketOf(sum uint64) uint32 {
	return scale(t.first.Hash(sum), uint32(len(t.buckets)))
}

func (t *Table) slotOf(b bucket, sum uint64) uint32 {
	return b.start + scale(t.second[b.second].Hash(sum), b.slots())
}

func (b bucket) slots() uint32 { return uint32(b.keys) * uint32(b.keys) }

// scale maps a uniform word to [0, n).
func scale(h uint64, n uint32) uint32 {
	hi, _ := bits.Mul64(h, uint64(n))
	return uint32(hi)
}

func (t *Table) pack(keys []string) error {
	if len(keys) > maxTableKeys {
		return fmt.Errorf("%d keys are more than the %d that a table holds", len(keys), maxTableKeys)
	}
	var size uint64
	for _, key := range keys {
		size += uint64(len(key))
	}
	if size > maxTableBytes {
		return fmt.Errorf("the keys take %d bytes, and a table holds less than 4 GiB", size)
	}
	t.text = make([]byte, 0, size)
	t.offsets = make([]uint32, len(keys)+1)
	for i, key := range keys {
		t.text = append(t.text, key...)
		t.offsets[i+1] = uint32(len(t.text))
	}
	return nil
}

// tableBuilder chains the keys of each bucket. A link is an index plus one.
type tableBuilder struct {
	*Table
	sums        []uint64
	heads, next []uint32
}

// spread draws the first level and returns the slots that it needs. It gives up
// as soon as those are too many, which keeps its own time linear, or when two
// distinct keys share a prehash, since no second function could part them.
func (b *tableBuilder) spread(src rand.Source) (slots int, ok bool, err error) {
	b.prehash, b.first = NewPrehash(src), newMultiplyShift(src)
	clear(b.heads)
	clear(b.buckets)
	for i := range uint32(len(b.sums)) {
		b.sums[i] = b.prehash.Sum(b.key(i))
	}
	for i, sum := range b.sums {
		at := b.bucketOf(sum)
		for link := b.heads[at]; link != 0; link = b.next[link-1] {
			if b.sums[link-1] != sum {
				continue
			}
			if bytes.Equal(b.key(link-1), b.key(uint32(i))) {
				return 0, false, &DuplicateKeyError{First: int(link - 1), Second: i}
			}
			return 0, false, nil
		}
		b.next[i], b.heads[at] = b.heads[at], uint32(i+1)
		slots += 2*int(b.buckets[at].keys) + 1 // (b+1)² − b²
		b.buckets[at].keys++
		if slots > slotsPerKey*len(b.sums) {
			return 0, false, nil
		}
	}
	return slots, true, nil
}

// separate draws the second level and fills the slots.
func (b *tableBuilder) separate(slots int, src rand.Source) bool {
	for i := range b.second {
		b.second[i] = newMultiplyShift(src)
	}
	b.slots = make([]uint32, slots)
	var start uint32
	for at := range b.buckets {
		bucket := &b.buckets[at]
		bucket.start = start
		for !b.fill(*bucket, b.heads[at]) {
			if bucket.second++; bucket.second == tableDraws {
				return false
			}
		}
		start += bucket.slots()
	}
	return true
}

// fill places a chain of keys in its bucket's slots, or leaves the slots empty
// if two keys collide.
func (b *tableBuilder) fill(bucket bucket, link uint32) bool {
	for ; link != 0; link = b.next[link-1] {
		slot := &b.slots[b.slotOf(bucket, b.sums[link-1])]
		if *slot != 0 {
			clear(b.slots[bucket.start:][:bucket.slots()])
			return false
		}
		*slot = link
	}
	return true
}
