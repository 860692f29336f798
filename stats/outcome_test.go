package stats

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func outcomeRecorder() *Recorder {
	return NewRecorder(RecorderOptions{
		Sketcher: NewSketcher(rand.NewPCG(1, 2)), Premise: Premise{Independence: 4, Risk: 0.01},
		Backends: []Backend{{Name: "a", Share: 0.5}, {Name: "b", Share: 0.5}},
	})
}

func TestEnded_CountsEachKind(t *testing.T) {
	r, c := outcomeRecorder(), new(Cursor)
	for range 100 {
		for _, o := range []Outcome{
			{Status: 101}, {Status: 200, Bytes: 7}, {Status: 304}, {Status: 404}, {Status: 500}, {Status: 999},
			{Status: 200, Broken: true, Bytes: 3}, {Broken: true}, {Busy: 20 * time.Millisecond},
		} {
			r.Ended(c, 1, o)
		}
	}
	w, _, _ := r.Close()
	want := Outcomes{Attempts: 900, Failed: 400, Statuses: Statuses{100, 200, 100, 100, 200}, Bytes: 1000, BusySeconds: 2}
	if a, b := w.Backends[0], w.Backends[1]; a.Outcomes != (Outcomes{}) || b.Outcomes != want || b.Latency != (Latency{}) {
		t.Errorf("got %+v, want b to have %+v", w.Backends, want)
	}
	if r.Ended(c, 0, Outcome{}) {
		t.Error("a closed recorder counted an outcome")
	}
}

func TestLatency_BucketsHoldTheirTimes(t *testing.T) {
	for d := time.Duration(1); d < 4*time.Minute; d += d/37 + 1 {
		b := float64(latencyBucket(d))
		low, high := latencyAt(b), latencyAt(b+1)
		if s := float64(d) / 1e9; s < low || s >= high || d >= 66*time.Microsecond && high > 1.2501*low {
			t.Fatalf("%v is in bucket %v, from %v to %v", d, b, low, high)
		}
	}
	if b := latencyBucket(math.MaxInt64); b != latencyBuckets-1 {
		t.Errorf("the longest time is in bucket %d", b)
	}
}

func TestMerge_OutcomesAreThoseOfOneProcess(t *testing.T) {
	random, c := rand.New(rand.NewPCG(3, 4)), new(Cursor)
	whole, parts := outcomeRecorder(), []*Recorder{outcomeRecorder(), outcomeRecorder()}
	var times []float64
	for i := range 10_000 {
		seconds := 0.01 * math.Exp(random.NormFloat64()+float64(i%2))
		o := Outcome{Status: 200 + 100*random.IntN(4), Bytes: int64(i), Latency: time.Duration(seconds * 1e9), Busy: time.Second}
		whole.Ended(c, 0, o)
		parts[i%2].Ended(c, 0, o)
		times = append(times, seconds)
	}
	// The third replica is of a release that counted no outcomes.
	replicas := []Replica{{"one", []Tally{parts[0].Tally()}}, {"two", []Tally{parts[1].Tally()}}, {"old", []Tally{outcomeRecorder().Tally()}}}
	sent, err := json.Marshal(replicas)
	if err != nil || json.Unmarshal(sent, &replicas) != nil {
		t.Fatal("tallies do not survive JSON")
	}
	fleet, err := Merge(replicas)
	if err != nil || len(fleet.Replicas) != 3 {
		t.Fatalf("merged %v: %v", fleet.Replicas, err)
	}
	got := fleet.Current.Backends[0]
	if want := whole.Window().Backends[0]; got != want {
		t.Errorf("merged %+v, want %+v", got, want)
	}
	slices.Sort(times)
	for rank, q := range map[int]float64{5000: got.Latency.P50, 9000: got.Latency.P90, 9900: got.Latency.P99} {
		if math.Abs(q/times[rank]-1) > 0.05 {
			t.Errorf("rank %d is %v, and was reported as %v", rank, times[rank], q)
		}
	}

	for name, damage := range map[string]func(*Tally){
		"cut short":     func(t *Tally) { t.Latencies = t.Latencies[:len(t.Latencies)-1] },
		"too long":      func(t *Tally) { t.Latencies = append(t.Latencies, 0) },
		"bucket twice":  func(t *Tally) { t.Latencies = []byte{1, 1, 1, 1, latencyBuckets, latencyBuckets} },
		"no bucket":     func(t *Tally) { t.Latencies = []byte{latencyBuckets + 1, 1, latencyBuckets, latencyBuckets} },
		"over-failed":   func(t *Tally) { t.Backends[0].Failed = t.Backends[0].Attempts + 1 },
		"negative time": func(t *Tally) { t.Backends[0].BusySeconds = -1 },
	} {
		tally := whole.Tally()
		damage(&tally)
		if _, err := Merge([]Replica{{"bad", []Tally{tally}}}); err == nil {
			t.Errorf("%s: the tally was merged", name)
		}
	}
}
