package stats

import (
	"cmp"
	"slices"
	"sort"
	"sync"
)

const (
	hotCapacity = 2048
	hotSlotBits = 14
	hotKept     = 512 // entries that outlive the table, for merging and search
	hotShown    = 20
)

// hotTable finds the heavy hitters, by Misra and Gries's method with evictions
// in batches. An item that is held came between count and count+missed times,
// and any other came at most floor times. Each rise of the floor by one is paid
// for by a request of each of 1024 items, so floor ≤ n/1024.
//
// The table is also a write-back cache for the sketch, which hears of an item
// only when it is evicted. A hot key thus costs one lookup, and a window with
// few keys needs no sketch until it is read.
type hotTable struct {
	floor   uint64
	size    int
	evicted *sketch // nil until the first eviction
	slots   [1 << hotSlotBits]uint16
	entries [hotCapacity]hotEntry

	// keys is nil unless text is kept. Its buffers are reused.
	keys *[hotCapacity][]byte
}

type hotEntry struct {
	item, count, missed uint64
	backend             uint16
	seed                uint8
}

func (e *hotEntry) upper() uint64 { return e.count + e.missed }

var spareTables = sync.Pool{New: func() any { return new(hotTable) }}

func newHotTable(keepKeys bool) *hotTable {
	t := spareTables.Get().(*hotTable)
	if keepKeys {
		t.keys = new([hotCapacity][]byte)
	}
	return t
}

func (t *hotTable) release() {
	t.evicted.release()
	*t = hotTable{}
	spareTables.Put(t)
}

// find returns the slot that holds item's entry number plus one, or else the
// free slot where that belongs.
func (t *hotTable) find(by *Sketcher, item uint64) *uint16 {
	for i := item * by.slot >> (64 - hotSlotBits); ; i++ {
		slot := &t.slots[i%uint64(len(t.slots))]
		if *slot == 0 || t.entries[*slot-1].item == item {
			return slot
		}
	}
}

func (t *hotTable) add(by *Sketcher, e *event, key []byte) {
	slot := t.find(by, e.item)
	if *slot != 0 {
		t.entries[*slot-1].count++
		return
	}
	if t.size == hotCapacity {
		t.evict(by)
		slot = t.find(by, e.item)
	}
	t.entries[t.size] = hotEntry{item: e.item, count: 1, missed: t.floor, backend: e.backend, seed: e.seed}
	if t.keys != nil {
		t.keys[t.size] = append(t.keys[t.size][:0], key...)
	}
	t.size++
	*slot = uint16(t.size)
}

// evict raises the floor to the median entry, and moves every entry that is not
// above it into the sketch.
func (t *hotTable) evict(by *Sketcher) {
	enough := func(rise int) bool {
		above := 0
		for i := range t.entries {
			if t.entries[i].upper() > t.floor+uint64(rise) {
				above++
			}
		}
		return above <= hotCapacity/2
	}
	rise := 1
	for !enough(rise) {
		rise *= 2
	}
	low := rise/2 + 1
	t.floor += uint64(low + sort.Search(rise-low, func(i int) bool { return enough(low + i) }))

	t.size = 0
	for i := range t.entries {
		if t.entries[i].upper() > t.floor {
			t.entries[t.size], t.entries[i] = t.entries[i], t.entries[t.size]
			if t.keys != nil {
				t.keys[t.size], t.keys[i] = t.keys[i], t.keys[t.size]
			}
			t.size++
		}
	}
	if t.evicted == nil {
		t.evicted = newSketch()
	}
	t.evicted.add(by, t.entries[t.size:])
	clear(t.slots[:])
	for i := range t.size {
		*t.find(by, t.entries[i].item) = uint16(i + 1)
	}
}

// hotList is the top of one or more hot tables, under the same guarantee.
type hotList struct {
	floor uint64
	keys  []hotKey
}

type hotKey struct {
	id            hotID
	count, missed uint64
	backend       int
	text          string
}

type hotID struct{ fingerprint, seed uint64 }

// trim keeps the hotKept keys that may be the largest.
func (l *hotList) trim() {
	slices.SortFunc(l.keys, func(a, b hotKey) int {
		if c := cmp.Compare(b.count+b.missed, a.count+a.missed); c != 0 {
			return c
		}
		return cmp.Or(cmp.Compare(a.id.fingerprint, b.id.fingerprint), cmp.Compare(a.id.seed, b.id.seed))
	})
	if len(l.keys) > hotKept {
		l.floor = max(l.floor, l.keys[hotKept].count+l.keys[hotKept].missed)
		l.keys = l.keys[:hotKept]
	}
}

// merge adds a trimmed list of other requests. A key that one side lacks may
// have come there as often as that side's floor.
func (l *hotList) merge(other hotList) {
	theirs := make(map[hotID]hotKey, len(other.keys))
	for _, key := range other.keys {
		theirs[key.id] = key
	}
	for i := range l.keys {
		key := &l.keys[i]
		twin, ok := theirs[key.id]
		if !ok {
			twin.missed = other.floor
		}
		key.count, key.missed, key.text = key.count+twin.count, key.missed+twin.missed, cmp.Or(key.text, twin.text)
		delete(theirs, key.id)
	}
	for _, key := range theirs {
		key.missed += l.floor
		l.keys = append(l.keys, key)
	}
	l.floor += other.floor
	l.trim()
}

// fInf returns a count that no item exceeded.
func (l *hotList) fInf() uint64 {
	if len(l.keys) == 0 {
		return l.floor
	}
	return max(l.floor, l.keys[0].count+l.keys[0].missed)
}

// f2 returns bounds, which cannot fail, on the F2 of the n requests that the list
// describes. Each request that it does not account for adds at least 1, and if
// its key is not listed, at most floor.
func (l *hotList) f2(n float64) (low, high float64) {
	for _, key := range l.keys {
		count, upper := float64(key.count), float64(key.count+key.missed)
		low, high, n = low+count*count, high+upper*upper, n-count
	}
	return low + n, high + n*float64(l.floor)
}

// repeated returns the keys known to have come twice, the busiest first.
func (l *hotList) repeated() []hotKey {
	keys := slices.DeleteFunc(slices.Clone(l.keys), func(key hotKey) bool { return key.count < 2 })
	slices.SortStableFunc(keys, func(a, b hotKey) int { return cmp.Compare(b.count, a.count) })
	return keys
}
