package stats

import (
	"encoding/json"
	"math"
	"reflect"
	"strings"
	"testing"

	"kwise/internal/testkit"
)

func tallyOf(keys [][]byte) Tally {
	r := newRecorder(1, true)
	record(r, keys)
	return r.Tally()
}

func TestATallyCarriesAllOfItsWindow(t *testing.T) {
	for _, keys := range [][][]byte{nil, make([][]byte, 5), testkit.Zipf(1, 80_000, 1_000_000, 0.7)} {
		r := newRecorder(1, true)
		record(r, keys)
		want, tally, _ := r.Close()
		want.Replicas = 1
		fleet, err := Merge([]Replica{{Name: "a", Tallies: []Tally{tally}}})
		if err != nil || !reflect.DeepEqual(fleet.Current, want) {
			t.Errorf("error %v\n got %+v\nwant %+v", err, fleet.Current, want)
		}
	}
}

func TestF2DoesNotAddButSketchesDo(t *testing.T) {
	keys := numbered("", 40_000, 1)
	tallies := []Tally{tallyOf(keys)}
	fleet, err := Merge([]Replica{{"a", tallies}, {"b", tallies}, {"c", tallies}})
	if w := fleet.Current; err != nil || w.Requests != 120_000 || !near(w.F2, 9*40_000, 0.03) || !near(float64(w.DistinctKeys), 40_000, 0.03) {
		t.Errorf("error %v, %d requests, F2 %v, F0 %d", err, w.Requests, w.F2, w.DistinctKeys)
	}
}

func TestUnreadableTalliesAreNamedAndLeftOut(t *testing.T) {
	keys := testkit.Zipf(1, 100, 10, 1)
	for want, damage := range map[string]func(*Tally){
		"is damaged":          func(t *Tally) { t.Sketch = t.Sketch[:len(t.Sketch)-1] },
		"has format 9":        func(t *Tally) { t.Sketch[0] = 9 },
		"do not match":        func(t *Tally) { t.Sketch = nil },
		"do not add up to 1":  func(t *Tally) { t.Backends[0].Share = 1 },
		"too many requests":   func(t *Tally) { t.Backends[0].Hashed, t.Backends[1].Hashed = maxCount-1, maxCount-1 },
		"risk is out of":      func(t *Tally) { t.Risk = 0 },
		`backend "b0" is out`: func(t *Tally) { t.Backends[0].Share = math.NaN() },
	} {
		bad := tallyOf(keys)
		damage(&bad)
		fleet, err := Merge([]Replica{{"bad", []Tally{bad}}, {"good", []Tally{tallyOf(keys)}}})
		if d := fleet.Disagreements; err != nil || len(d) != 1 || d[0].Replica != "bad" || !strings.Contains(d[0].Detail, want) ||
			fleet.Current.Requests != 100 {
			t.Errorf("error %v, disagreements %+v, want %q", err, d, want)
		}
	}
	for _, replicas := range [][]Replica{nil, {{Name: "silent"}}} {
		if _, err := Merge(replicas); err == nil {
			t.Errorf("merged %v", replicas)
		}
	}
}

func FuzzMerge(f *testing.F) {
	good := tallyOf(testkit.Zipf(1, 30, 5, 1))
	f.Add(good.Sketch)
	f.Fuzz(func(t *testing.T, packed []byte) {
		odd := good
		odd.Sketch = packed
		fleet, err := Merge([]Replica{{"good", []Tally{good}}, {"odd", []Tally{odd}}})
		if err == nil {
			_, err = json.Marshal(fleet)
		}
		if err != nil {
			t.Error(err)
		}
	})
}
