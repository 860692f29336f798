package stats

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestCache_AddsUpOverBackendsAndReplicas(t *testing.T) {
	replica := func(name string, a, b []CacheResult) Replica {
		r, c := outcomeRecorder(), new(Cursor)
		for i, results := range [][]CacheResult{a, b} {
			for _, result := range results {
				r.Ended(c, i, Outcome{Status: 200, Cache: result})
			}
		}
		return Replica{name, []Tally{r.Tally()}}
	}
	replicas := []Replica{
		replica("one", []CacheResult{CacheSilent, CacheHit, CachePass}, []CacheResult{CacheSilent}),
		replica("two", []CacheResult{CacheHit, CacheHit}, []CacheResult{CacheMiss}),
		replica("old", []CacheResult{0, 0, 99}, nil),
	}
	if old, _ := json.Marshal(replicas[2]); strings.Contains(string(old), "cache") {
		t.Errorf("a pool without caches reports on them: %s", old)
	}
	sent, err := json.Marshal(replicas)
	var received []Replica
	if err != nil || json.Unmarshal(sent, &received) != nil {
		t.Fatal("tallies do not survive JSON")
	}
	fleet, err := Merge(received)
	if err != nil || len(fleet.Replicas) != 3 {
		t.Fatalf("merged %v: %v", fleet.Replicas, err)
	}
	w := fleet.Current
	got, _ := json.Marshal([]Cache{w.Backends[0].Cache, w.Backends[1].Cache, w.Cache, {Passes: 1}})
	want := `[{"hits":3,"misses":1,"passes":1,"hit_rate":0.75},{"hits":0,"misses":1,"passes":0,"hit_rate":0},` +
		`{"hits":3,"misses":2,"passes":1,"hit_rate":0.6},{"hits":0,"misses":0,"passes":1}]`
	if string(got) != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}

	received[0].Tallies[0].Backends[0].Cache.Hits = 4
	if _, err := Merge(received[:1]); err == nil {
		t.Error("a tally with more hits than attempts was merged")
	}
}
