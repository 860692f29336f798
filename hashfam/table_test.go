package hashfam

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func userKeys(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = "user-" + strconv.Itoa(i)
	}
	return keys
}

func mustTable(t testing.TB, keys []string, src rand.Source) *Table {
	t.Helper()
	table, err := NewTable(keys, src)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func checkHolds(t *testing.T, table *Table, keys []string) {
	t.Helper()
	var probe []byte
	for want, key := range keys {
		probe = append(probe[:0], key...)
		if got, ok := table.Lookup(probe); !ok || got != want {
			t.Fatalf("Lookup(%q) = %d, %v, want %d", key, got, ok, want)
		}
		if got, ok := table.Lookup(append(probe, '?')); ok {
			t.Fatalf("Lookup(%q) found %d", key+"?", got)
		}
	}
	if len(table.buckets) != len(keys) || len(table.slots) > slotsPerKey*len(keys) {
		t.Fatalf("%d keys have %d buckets and %d slots", len(keys), len(table.buckets), len(table.slots))
	}
}

func TestTable_FindsItsKeysAndNoOthers(t *testing.T) {
	keys := append([]string{"", "\x00", "\x00\x00", "\xff", strings.Repeat("long", 5000)}, userKeys(200)...)
	for n := range len(keys) {
		for seed := range uint64(5) {
			checkHolds(t, mustTable(t, keys[:n], rand.NewPCG(seed, uint64(n))), keys[:n])
		}
	}
}

func TestTable_EmptyFindsNothing(t *testing.T) {
	for _, table := range []*Table{nil, {}, mustTable(t, nil, rand.NewPCG(1, 1))} {
		if _, ok := table.Lookup(nil); ok {
			t.Error("an empty table found the empty key")
		}
	}
}

func TestTable_MillionKeys(t *testing.T) {
	const n = 1_000_000
	keys := userKeys(n)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	table := mustTable(t, keys, rand.NewPCG(1, 1))
	runtime.ReadMemStats(&after)
	checkHolds(t, table, keys)

	// At most 28 bytes a key stay, and 16 are scratch.
	overhead := float64(after.TotalAlloc-before.TotalAlloc-uint64(len(table.text))) / n
	if overhead > 45 {
		t.Errorf("building allocated %.1f bytes a key beyond the keys, want at most 45", overhead)
	}

	// The work of the second level is the keys placed in every try. Each try
	// succeeds at least half the time.
	placed := 0
	for _, b := range table.buckets {
		placed += int(b.keys) * (int(b.second) + 1)
	}
	if placed > 2*n {
		t.Errorf("building placed %d keys, want at most %d", placed, 2*n)
	}
	t.Logf("per key: %.2f slots, %.2f placements, %.1f bytes allocated", float64(len(table.slots))/n, float64(placed)/n, overhead)

	hit, miss := []byte(keys[n/2]), []byte("nobody")
	if allocs := testing.AllocsPerRun(100, func() { table.Lookup(hit); table.Lookup(miss) }); allocs != 0 {
		t.Errorf("lookups made %v allocations, want 0", allocs)
	}
}

// A key is still found when all but one bucket and one slot are wiped.
func TestTable_LookupNeedsTwoProbes(t *testing.T) {
	keys := userKeys(500)
	table := mustTable(t, keys, rand.NewPCG(2, 2))
	for want, key := range keys {
		at := table.bucketOf(table.prehash.Sum([]byte(key)))
		slot := slices.Index(table.slots, uint32(want+1))
		wiped := *table
		wiped.buckets, wiped.slots = make([]bucket, len(table.buckets)), make([]uint32, len(table.slots))
		wiped.buckets[at], wiped.slots[slot] = table.buckets[at], table.slots[slot]
		if got, ok := wiped.Lookup([]byte(key)); !ok || got != want {
			t.Fatalf("Lookup(%q) = %d, %v, want %d", key, got, ok, want)
		}
	}
}

func TestNewTable_ReportsTheEarliestDuplicate(t *testing.T) {
	for want, keys := range map[DuplicateKeyError][]string{
		{1, 3}:     {"a", "secret", "c", "secret", "a"},
		{0, 1}:     slices.Repeat([]string{"secret"}, 100_000),
		{17, 5000}: append(userKeys(5000), "user-17"),
	} {
		_, err := NewTable(keys, rand.NewPCG(3, 3))
		var got *DuplicateKeyError
		if !errors.As(err, &got) || *got != want {
			t.Errorf("got %v, want %v", err, &want)
		} else if strings.Contains(err.Error(), keys[want.First]) {
			t.Errorf("%q shows the key", err)
		}
	}
}

// At r = 1 the prehash adds the chunks up, so swapping two makes a collision.
func TestTable_SurvivesPrehashCollisions(t *testing.T) {
	const key, twin = "AAAAAAABBBBBBB", "BBBBBBBAAAAAAA"
	unlucky := func() rand.Source { return &script{words: []uint64{1 << 3}, rest: rand.NewPCG(4, 4)} }

	table := mustTable(t, []string{key}, unlucky())
	if table.prehash.Sum([]byte(key)) != table.prehash.Sum([]byte(twin)) {
		t.Fatal("the two keys do not collide")
	}
	if _, ok := table.Lookup([]byte(twin)); ok {
		t.Error("found an absent key that shares a prehash with a stored one")
	}
	both := []string{key, twin}
	checkHolds(t, mustTable(t, both, unlucky()), both)
}

func TestNewTable_RedrawsAfterBadFunctions(t *testing.T) {
	keys := userKeys(1000)
	for name, words := range map[string][]uint64{
		"one bucket":          {8 << 3, 0, 0, 0, 0},
		"no second separates": append([]uint64{8 << 3, 1, 0x9e3779b97f4a7c15, 2, 3}, make([]uint64, 4*tableDraws)...),
	} {
		t.Run(name, func(t *testing.T) {
			checkHolds(t, mustTable(t, keys, &script{words: words, rest: rand.NewPCG(5, 5)}), keys)
		})
	}
}

func TestNewTable_GivesUpOnASourceThatIsNotRandom(t *testing.T) {
	if _, err := NewTable(userKeys(100), &script{words: make([]uint64, 5*tableDraws)}); err == nil {
		t.Error("built a table from a source of zeros")
	}
}

func TestNewTable_RefusesTooManyBytes(t *testing.T) {
	keys := slices.Repeat([]string{strings.Repeat("x", 1<<20)}, 1<<12)
	if _, err := NewTable(keys, rand.NewPCG(1, 1)); err == nil || !strings.Contains(err.Error(), "4 GiB") {
		t.Errorf("got %v, want an error that names the limit", err)
	}
}

func BenchmarkNewTable(b *testing.B) {
	for _, n := range []int{10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			keys, src := userKeys(n), rand.NewPCG(1, 1)
			b.ReportAllocs()
			for b.Loop() {
				mustTable(b, keys, src)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N)/float64(n), "ns/key")
		})
	}
}

func BenchmarkTableLookup(b *testing.B) {
	for _, n := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			table := mustTable(b, userKeys(n), rand.NewPCG(1, 1))
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				table.Lookup(table.key(uint32(i % n)))
			}
		})
	}
}
