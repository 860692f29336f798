package stats

import (
	"runtime"
	"slices"
	"sync"
)

// RecorderOptions describes the window that a Recorder counts.
type RecorderOptions struct {
	Sketcher *Sketcher // required
	Premise  Premise

	// Backends gives each Name and Share; at most 65,536.
	Backends []Backend

	// Seeds has a random-looking name for each seed that routes keys in this
	// window; at most 256. The default is a single seed.
	Seeds []uint64

	// KeepKeys holds the text of hot keys for Repeated. ShowKeys also puts it
	// in windows and tallies.
	KeepKeys, ShowKeys bool

	// MaxImbalance is the limit on served load that is in force, or 0.
	MaxImbalance float64
}

// Recorder counts the requests of one window. It is safe for concurrent use, and
// counting never waits for a reader or for another core.
//
// A request is appended to a buffer in a shard, which touches two cache lines.
// A full buffer is emptied into a lane, which holds the counters and sketches.
// Both are taken with TryLock, moving on to the next if one is busy. Lanes are
// large, but one is allocated only when all before it were busy at once.
type Recorder struct {
	shards []shard
	opts   RecorderOptions
	lanes  []lane

	reading sync.Mutex // admits one reader, so that some lane is always free
}

// Cursor remembers which shard of a Recorder its owner last found free. The zero
// value is ready, and one Cursor serves any number of Recorders, but only one
// goroutine at a time.
type Cursor struct{ shard uint }

// Shard returns a number that tends to differ between Cursors in use at the same
// time, by which the caller can spread counters of its own.
func (c *Cursor) Shard() uint { return c.shard }

const (
	bufferEvents   = 64
	bufferKeyBytes = 8 * MaxKeyBytes
)

type shard struct {
	mu     sync.Mutex
	closed bool
	size   int
	lane   int    // the last that was free
	keys   []byte // the text of the events' keys, end to end
	ended  int
	events [bufferEvents]event

	endings [bufferEvents]ending
}

type event struct {
	item     uint64
	backend  uint16
	keyBytes uint16
	seed     uint8
	kind     eventKind
}

type eventKind uint8

const (
	keyedEvent eventKind = iota
	keylessEvent
	pinnedEvent
	stickyEvent
	unhashedEvent
)

type lane struct {
	mu               sync.Mutex
	hot              *hotTable // nil until first used
	hashed, pinned   []uint64
	sticky, unhashed []uint64
	keyless          uint64
	sums             []outcomeSums // nil until first used
	news             Activity      // outlasts closing
	_                [32]byte      // keeps neighbours off each other's cache lines
}

// NewRecorder returns an open Recorder. It keeps the slices of o, which must not
// change afterwards.
func NewRecorder(o RecorderOptions) *Recorder {
	if len(o.Seeds) == 0 {
		o.Seeds = []uint64{0}
	}
	o.KeepKeys = o.KeepKeys || o.ShowKeys
	shards := 4
	for shards < 2*runtime.GOMAXPROCS(0) {
		shards *= 2
	}
	return &Recorder{opts: o, shards: make([]shard, shards), lanes: make([]lane, shards+1)}
}

// Hashed counts a request whose home is Backends[backend] under Seeds[seed]. An
// empty key is a keyless request, and counts as a key of its own. The key is not
// retained. Once the Recorder is closed, Hashed counts nothing and returns false.
func (r *Recorder) Hashed(c *Cursor, key []byte, backend, seed int) bool {
	return r.Summed(c, key, r.opts.Sketcher.Sum(key), backend, seed)
}

// Summed is Hashed for a caller that has the Sketcher's Sum of the key already.
func (r *Recorder) Summed(c *Cursor, key []byte, sum uint64, backend, seed int) bool {
	if len(key) == 0 {
		return r.record(c, 0, backend, 0, keylessEvent, nil)
	}
	item := sum + seedOffset(r.opts.Seeds[seed])
	if !r.opts.KeepKeys || len(key) > MaxKeyBytes {
		key = nil
	}
	return r.record(c, item, backend, seed, keyedEvent, key)
}

// Pinned counts a request that bypassed the hash, and returns as Hashed does.
func (r *Recorder) Pinned(c *Cursor, backend int) bool {
	return r.record(c, 0, backend, 0, pinnedEvent, nil)
}

// Sticky counts a request that followed its session, and returns as Hashed does.
func (r *Recorder) Sticky(c *Cursor, backend int) bool {
	return r.record(c, 0, backend, 0, stickyEvent, nil)
}

// Unhashed counts a keyless request that a rule placed, and returns as Hashed does.
func (r *Recorder) Unhashed(c *Cursor, backend int) bool {
	return r.record(c, 0, backend, 0, unhashedEvent, nil)
}

// Ended counts the outcome of an attempt on Backends[backend], and returns as
// Hashed does.
func (r *Recorder) Ended(c *Cursor, backend int, o Outcome) bool {
	s := &r.shards[c.shard&uint(len(r.shards)-1)]
	if !s.mu.TryLock() {
		s = r.otherShard(c)
	}
	open := !s.closed
	if open {
		s.endings[s.ended].set(backend, &o)
		if s.ended++; s.ended == bufferEvents {
			r.flush(s)
		}
	}
	s.mu.Unlock()
	return open
}

func (r *Recorder) record(c *Cursor, item uint64, backend, seed int, kind eventKind, key []byte) bool {
	s := &r.shards[c.shard&uint(len(r.shards)-1)]
	if !s.mu.TryLock() {
		s = r.otherShard(c)
	}
	if s.closed {
		s.mu.Unlock()
		return false
	}
	e := &s.events[s.size]
	e.item, e.backend, e.keyBytes, e.seed, e.kind = item, uint16(backend), uint16(len(key)), uint8(seed), kind
	s.size++
	if key != nil {
		if s.keys == nil {
			s.keys = make([]byte, 0, bufferKeyBytes)
		}
		s.keys = append(s.keys, key...)
	}
	if s.size == bufferEvents || len(s.keys) > bufferKeyBytes-MaxKeyBytes {
		r.flush(s)
	}
	s.mu.Unlock()
	return true
}

// otherShard locks a free shard. There are two for each core, so all are busy
// only when their holders were preempted, and then yielding lets those finish.
func (r *Recorder) otherShard(c *Cursor) *shard {
	for {
		for range r.shards {
			c.shard++
			if s := &r.shards[c.shard&uint(len(r.shards)-1)]; s.mu.TryLock() {
				return s
			}
		}
		runtime.Gosched()
	}
}

// flush empties a locked shard. Every shard and the reader hold at most one
// lane each, so one is free.
func (r *Recorder) flush(s *shard) {
	if s.size == 0 && s.ended == 0 {
		return
	}
	for next := 0; !r.lanes[s.lane].mu.TryLock(); next++ {
		s.lane = next % len(r.lanes)
	}
	l := &r.lanes[s.lane]
	defer l.mu.Unlock()
	if l.hot == nil {
		l.hot = newHotTable(r.opts.KeepKeys)
		k := len(r.opts.Backends)
		l.hashed, l.pinned, l.sticky, l.unhashed = make([]uint64, k), make([]uint64, k), make([]uint64, k), make([]uint64, k)
	}
	keys := s.keys
	for i := range s.events[:s.size] {
		switch e := &s.events[i]; e.kind {
		case keyedEvent:
			l.hashed[e.backend]++
			l.hot.add(r.opts.Sketcher, e, keys[:e.keyBytes])
			keys = keys[e.keyBytes:]
		case keylessEvent:
			l.hashed[e.backend]++
			l.keyless++
			l.news.Keyless++
		case pinnedEvent:
			l.pinned[e.backend]++
		case stickyEvent:
			l.sticky[e.backend]++
		case unhashedEvent:
			l.unhashed[e.backend]++
			l.news.Keyless++
		}
	}
	if l.sums == nil && s.ended > 0 {
		l.sums, l.news.Backends = make([]outcomeSums, len(r.opts.Backends)), make([]Endings, len(r.opts.Backends))
	}
	for i := range s.endings[:s.ended] {
		e := &s.endings[i]
		l.sums[e.backend].add(e)
		l.news.Backends[e.backend].count(e)
	}
	l.news.Requests += uint64(s.size)
	s.size, s.ended, s.keys = 0, 0, s.keys[:0]
}

// Window reports on the requests so far. The caller adds what the Recorder does
// not know: the Span, Diverted, Spread, and each backend's Served, ServedLimit and
// WasOut.
func (r *Recorder) Window() Window {
	c := r.read(false)
	defer c.sketch.release()
	return c.window(r.opts.ShowKeys)
}

// Tally is Window in the mergeable form. The caller also adds Slot and Length.
func (r *Recorder) Tally() Tally {
	c := r.read(false)
	defer c.sketch.release()
	return c.tally(r.opts.Sketcher, r.opts.ShowKeys)
}

// KeyCount is a key, and a number of requests that it made at least.
type KeyCount struct {
	Key      []byte
	Requests uint64
}

// Repeated returns up to 512 of the busiest keys that came more than once, as
// far as their text was kept.
func (r *Recorder) Repeated() []KeyCount {
	c := r.read(false)
	defer c.sketch.release()
	return c.repeated()
}

// Close stops the counting, frees the sketches, and returns the final results of
// Window, Tally and Repeated. Afterwards the Recorder reads as empty.
func (r *Recorder) Close() (Window, Tally, []KeyCount) {
	c := r.read(true)
	defer c.sketch.release()
	return c.window(r.opts.ShowKeys), c.tally(r.opts.Sketcher, r.opts.ShowKeys), c.repeated()
}

// read adds up the lanes. A request is in a lane whole or not at all, so counts
// and sketches always describe the same requests.
func (r *Recorder) read(closing bool) *contents {
	r.reading.Lock()
	defer r.reading.Unlock()
	r.flushAll(closing)
	c := &contents{premise: r.opts.Premise, maxImbalance: r.opts.MaxImbalance, backends: slices.Clone(r.opts.Backends)}
	for i := range r.lanes {
		r.readLane(&r.lanes[i], c, closing)
	}
	return c
}

func (r *Recorder) flushAll(closing bool) {
	for i := range r.shards {
		s := &r.shards[i]
		s.mu.Lock()
		s.closed = s.closed || closing
		r.flush(s)
		s.mu.Unlock()
	}
}

func (r *Recorder) readLane(l *lane, c *contents, closing bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.hot == nil {
		return
	}
	c.keyless += l.keyless
	for i := range c.backends {
		c.backends[i].Hashed += l.hashed[i]
		c.backends[i].Pinned += l.pinned[i]
		c.backends[i].Sticky += l.sticky[i]
		c.backends[i].Unhashed += l.unhashed[i]
	}
	for i := range l.sums {
		c.backends[i].Add(l.sums[i].outcomes())
		c.latenciesOf(i).add(&l.sums[i].latencies)
	}
	if c.sketch == nil {
		c.sketch = newSketch()
	}
	if l.hot.evicted != nil {
		c.sketch.merge(l.hot.evicted)
	}
	c.sketch.add(r.opts.Sketcher, l.hot.entries[:l.hot.size])
	c.hot.merge(r.top(l.hot))
	if closing {
		l.hot.release()
		l.hot, l.hashed, l.pinned, l.sticky, l.unhashed, l.sums, l.keyless = nil, nil, nil, nil, nil, nil, 0
	}
}

// top lists the hotKept largest entries of a table, under their fingerprints.
func (r *Recorder) top(t *hotTable) hotList {
	list := hotList{floor: t.floor}
	if t.size > hotKept {
		uppers := make([]uint64, t.size)
		for i := range uppers {
			uppers[i] = t.entries[i].upper()
		}
		slices.Sort(uppers)
		list.floor = uppers[t.size-hotKept-1]
	}
	for i, e := range t.entries[:t.size] {
		if e.upper() <= list.floor {
			continue
		}
		seed := r.opts.Seeds[e.seed]
		key := hotKey{
			id:    hotID{fingerprint: r.opts.Sketcher.Conceal(e.item - seedOffset(seed)), seed: seed},
			count: e.count, missed: e.missed, backend: int(e.backend),
		}
		if t.keys != nil {
			key.text = string(t.keys[i])
		}
		list.keys = append(list.keys, key)
	}
	return list
}
