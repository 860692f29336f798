package stats

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"kwise/internal/testkit"
)

func newRecorder(secret uint64, showKeys bool) *Recorder {
	return NewRecorder(RecorderOptions{
		Sketcher: NewSketcher(rand.NewPCG(secret, 1)), Premise: Premise{Independence: 8, Risk: 0.01},
		Backends: loaded(0, 0, 0, 0), ShowKeys: showKeys,
	})
}

func record(r *Recorder, keys [][]byte) {
	var c Cursor
	for _, key := range keys {
		r.Hashed(&c, key, len(key)%4, 0)
	}
}

// numbered returns n keys, repeated in rounds.
func numbered(prefix string, n, rounds int) [][]byte {
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = binary.BigEndian.AppendUint32([]byte(prefix), uint32(i))
	}
	return slices.Repeat(keys, rounds)
}

func exactly(keys [][]byte) (counts map[string]uint64, m Moments) {
	counts = map[string]uint64{}
	for _, key := range keys {
		counts[string(key)]++
		f := float64(counts[string(key)])
		m.F2, m.FInf = m.F2+2*f-1, max(m.FInf, f)
	}
	m.F0 = uint64(len(counts))
	return counts, m
}

func hardStreams() map[string][][]byte {
	return map[string][][]byte{
		"distinct":                    numbered("", 60_000, 1),
		"rounds wider than the table": numbered("", 3000, 12),
		"equal heavy keys and a tail": append(numbered("heavy", 60, 300), numbered("tail", 5000, 1)...),
		"heavy keys that come late":   append(numbered("tail", 30_000, 1), numbered("heavy", 5, 500)...),
		"a table of heavy keys":       append(numbered("heavy", hotCapacity, 20), numbered("tail", 3000, 2)...),
		"zipf":                        testkit.Zipf(1, 60_000, 1_000_000, 0.9),
	}
}

func TestEstimatesAreCloseAndUpperEstimatesAreAbove(t *testing.T) {
	const secrets = 3
	for name, keys := range hardStreams() {
		_, want := exactly(keys)
		for secret := range uint64(secrets) {
			r := newRecorder(secret, false)
			record(r, keys)
			w, _, _ := r.Close()
			if !near(w.F2, want.F2, 0.03) || !near(float64(w.DistinctKeys), float64(want.F0), 0.03) ||
				w.F2Upper < want.F2 || w.F2Upper > 1.2*want.F2 ||
				w.FInfUpper < want.FInf || w.FInfUpper > want.FInf+float64(len(keys))/hotKept {
				t.Errorf("%s: F0 %d, F2 %v ≤ %v, F∞ ≤ %v; want %+v", name, w.DistinctKeys, w.F2, w.F2Upper, w.FInfUpper, want)
			}
		}
	}
}

// The upper estimate's proof uses only a row's mean and variance, so test those,
// on the flat stream for which the variance is largest.
func TestSketchRowsAreUnbiasedWithinTheirVariance(t *testing.T) {
	const items, draws = 2000, 100
	entries := make([]hotEntry, items)
	for i := range entries {
		entries[i] = hotEntry{item: uint64(i), count: 1}
	}
	var mean, variance float64
	for secret := range uint64(draws) {
		s := newSketch()
		s.add(NewSketcher(rand.NewPCG(secret, 2)), entries)
		for _, sum := range s.rowSums() {
			off := sum/items - 1
			mean, variance = mean+off/(draws*sketchRows), variance+off*off/(draws*sketchRows)
		}
		s.release()
	}
	if limit := 2.0 / sketchWidth; math.Abs(mean) > 4*math.Sqrt(limit/(draws*sketchRows)) || !near(variance, limit, 0.33) {
		t.Errorf("relative error has mean %.2g and variance %.2g, want 0 and %.2g", mean, variance, limit)
	}
}

func TestCountersCarryPastSixteenBits(t *testing.T) {
	by := NewSketcher(rand.NewPCG(1, 2))
	c := contents{sketch: newSketch()}
	var want float64
	for item, count := range []uint64{1 << 13, 1<<15 - 1, 1 << 15, 1 << 16, 1<<33 + 5} {
		part := newSketch()
		part.add(by, []hotEntry{{item: uint64(item), count: count}, {item: uint64(item), count: count}})
		c.sketch.merge(part)
		c.sketch.merge(part)
		want += 16 * float64(count) * float64(count)

		var copied contents
		if err := copied.unpack(c.pack(false)); err != nil || !near(c.sketch.f2(), want, 1e-15) || !near(copied.sketch.f2(), want, 1e-15) {
			t.Fatalf("error %v; F2 = %v, and unpacked %v; want %v", err, c.sketch.f2(), copied.sketch.f2(), want)
		}
	}
}

func TestEstimatesAreExactForFewKeysOrNoRepeats(t *testing.T) {
	for _, keys := range [][][]byte{testkit.Zipf(1, 5000, hotKept, 0.5), numbered("", maxSample, 1)} {
		r := newRecorder(1, false)
		record(r, keys)
		_, want := exactly(keys)
		if w := r.Window(); (Moments{w.DistinctKeys, w.F2Upper, w.FInfUpper}) != want || w.F2 != want.F2 {
			t.Errorf("F0 %d, F2 %v ≤ %v, F∞ ≤ %v; want %+v", w.DistinctKeys, w.F2, w.F2Upper, w.FInfUpper, want)
		}
	}
}

func TestHotKeysAreWithinTheirStatedErrorAloneAndMerged(t *testing.T) {
	for name, keys := range hardStreams() {
		counts, _ := exactly(keys)
		for _, parts := range []int{1, 3} {
			var list hotList
			for part := range slices.Chunk(keys, len(keys)/parts+1) {
				r := newRecorder(1, true)
				record(r, part)
				list.merge(r.read(true).hot)
			}
			listed := map[string]bool{}
			for _, key := range list.keys {
				listed[key.text] = true
				if f := counts[key.text]; f < key.count || f > key.count+key.missed || key.backend != len(key.text)%4 {
					t.Fatalf("%s in %d: %+v came %d times", name, parts, key, f)
				}
			}
			for key, f := range counts {
				if !listed[key] && f > list.floor {
					t.Fatalf("%s in %d: %q came %d times, and is not listed at a floor of %d", name, parts, key, f, list.floor)
				}
			}
			if list.floor > uint64(len(keys)/hotKept) {
				t.Errorf("%s in %d: the floor is %d after %d requests", name, parts, list.floor, len(keys))
			}
		}
	}
}

func TestSketchDoesNotDependOnOrderOrLanes(t *testing.T) {
	keys := append(numbered("", 50_000, 1), testkit.Zipf(1, 20_000, 5000, 1)...)
	whole, split := newRecorder(1, false), newRecorder(1, false)
	record(whole, keys)

	// With the first shard and lane held, as if by another core, counting goes on.
	slices.Reverse(keys)
	record(split, keys[:30_000])
	split.shards[0].mu.Lock()
	split.lanes[0].mu.Lock()
	record(split, keys[30_000:])
	split.lanes[0].mu.Unlock()
	split.shards[0].mu.Unlock()
	if split.lanes[1].hot == nil {
		t.Fatal("the second lane was not used")
	}

	a, b := whole.read(true), split.read(true)
	sorted := func(s *sample) []uint64 { return slices.Sorted(slices.Values(s.slots[:])) }
	if a.sketch.counters != b.sketch.counters || !reflect.DeepEqual(a.backends, b.backends) ||
		a.sketch.sample.threshold != b.sketch.sample.threshold || !slices.Equal(sorted(&a.sketch.sample), sorted(&b.sketch.sample)) {
		t.Error("the sketches differ")
	}
}

func TestCloseCountsExactlyWhatWasAccepted(t *testing.T) {
	r := newRecorder(1, true)
	var accepted atomic.Uint64
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			var c Cursor
			for r.Hashed(&c, []byte("hot"), 1, 0) {
				accepted.Add(1)
			}
		})
	}
	testkit.Eventually(t, "requests", func() bool {
		w := r.Window()
		if n := float64(w.Requests); w.F2 != n*n {
			t.Errorf("an open window has %v requests of one key, and F2 = %v", n, w.F2)
		}
		return w.Requests > 10_000
	})
	w, _, repeated := r.Close()
	wg.Wait()
	if w.Requests != accepted.Load() || len(repeated) != 1 || repeated[0].Requests != w.Requests || string(repeated[0].Key) != "hot" {
		t.Errorf("counted %d and %v, accepted %d", w.Requests, repeated, accepted.Load())
	}
}
