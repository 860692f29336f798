package simulate

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/loadtest/keys"
)

var noon = time.Date(2030, 2, 3, 12, 0, 0, 0, time.FixedZone("", 3600))

// rows writes a log at a steady rate, whose keys repeat after 200 requests.
func rows(layout string, from time.Time, rate, seconds int) (lines []string) {
	for i := range rate * seconds {
		at := from.Add(time.Duration(i) * time.Second / time.Duration(rate))
		lines = append(lines, fmt.Sprintf("%s,/%d", at.Format(layout), i%200))
	}
	return lines
}

// rushHour has 10 requests a second for 5 minutes, and 40 more for a minute from 12:02:30.
func rushHour(layout string) []string {
	return append(rows(layout, noon, 10, 300), rows(layout, noon.Add(150*time.Second), 40, 60)...)
}

func runLog(t *testing.T, lines []string, o Options) *Report {
	t.Helper()
	trace, err := keys.Open("-", strings.NewReader("time,path\n"+strings.Join(lines, "\n")), keys.TraceOptions{})
	if err != nil {
		t.Fatal(err)
	}
	traffic, err := Count(t.Context(), trace, 0, nil)
	if err != nil {
		t.Fatal(err)
	}
	o.Seeds = 20
	if o.Pools == nil {
		o.Pools = []Pool{equal(1)}
	}
	report, err := Run(t.Context(), traffic, o)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func TestTiming_FindsTheBusiestWindowInAnyOrderAndResolution(t *testing.T) {
	for _, layout := range []string{time.RFC3339Nano, time.RFC3339} {
		lines := rushHour(layout)
		r := runLog(t, lines, Options{})
		near(t, "the mean rate", r.Timing.Whole.Rate, 18, 0.01)
		near(t, "the busiest window's rate", r.Timing.BusiestWindow.Rate, 50, 0)
		near(t, "the busiest second", r.Timing.BusiestSecond.Rate, 50, 0)
		near(t, "the one backend's rate", r.Replay.Plain.WindowRate.Max, 50, 0)
		near(t, "its capacity", r.Conclusion.Capacities[0].Rate, 50, 1e-9)
		near(t, "requests in flight", float64(r.Replay.Clients), 3, 0)
		text, page, data := render(t, r)
		const want = "50 requests a second for 1m from 2030-02-03 12:02:30"
		if !strings.Contains(text, want) || !strings.Contains(page, want) || !strings.Contains(data, `"start":"2030-02-03T12:02:30+01:00"`) || len(r.Notes) > 0 {
			t.Errorf("%q is missing from the page, the JSON or:\n%s", want, text)
		}

		rand.New(rand.NewPCG(1, 1)).Shuffle(len(lines), reflect.Swapper(lines))
		if shuffled := runLog(t, lines, Options{}); !reflect.DeepEqual(shuffled.Timing, r.Timing) || !reflect.DeepEqual(shuffled.Replay, r.Replay) {
			t.Errorf("out of order: got %+v, want %+v", shuffled.Timing, r.Timing)
		}
	}
}

func TestTiming_OfFlawedLogs(t *testing.T) {
	steady := rows(time.RFC3339, noon, 10, 120)
	for name, c := range map[string]struct {
		lines   []string
		busiest float64 // 0 if the times are not used
		note    string
	}{
		"a long gap":      {append(rows(time.RFC3339, noon.AddDate(-50, 0, 0), 1, 1), steady...), 10, "no request for 18,263 days"},
		"whole minutes":   {rows("02.01.2006 15:04", noon, 10, 120), 10, "rounded to 1m"},
		"under a second":  {rows(time.RFC3339Nano, noon, 10, 1)[:5], 10, "covers only 500ms"},
		"a few bad times": {append([]string{"soon,/a", ",/a"}, steady...), 10, `2 of its 1,202 requests (line 2 has the time "soon"`},
		"ambiguous dates": {rows("02/01/2006 15:04:05", noon, 10, 2), 0, "--trace-dates"},
		"no times":        {[]string{",/a", ",/b"}, 0, "it has no times. Give --rate"},
		"one time":        {steady[:10], 0, "the same time"},
	} {
		r := runLog(t, c.lines, Options{Pools: []Pool{equal(4)}})
		var busiest float64
		if r.Timing != nil {
			busiest = r.Timing.BusiestWindow.Rate
		}
		near(t, name, busiest, c.busiest, 1e-9)
		if text, _, _ := render(t, r); !strings.Contains(text, c.note) || strings.Contains(text, "NaN") || strings.Contains(text, "Inf") {
			t.Errorf("%s: want %q and finite figures in\n%s", name, c.note, text)
		}
	}
}

func TestTiming_ARateReplacesTheLogsTimes(t *testing.T) {
	r := runLog(t, rushHour(time.RFC3339), Options{Rate: 100, Window: 10 * time.Second, Latency: 2 * time.Second})
	near(t, "seconds", r.Timing.Whole.Seconds, 54, 0)
	near(t, "the busiest window's rate", r.Timing.BusiestWindow.Rate, 106, 6)
	near(t, "the busiest second of random arrivals", r.Timing.BusiestSecond.Rate, 128, 18)
	near(t, "requests in flight", float64(r.Replay.Clients), 240, 40)
}

// Over the whole log the keys are even. Only its busiest window shows the need for a limit.
func TestConclusion_SizesForTheBusiestWindow(t *testing.T) {
	var lines []string
	for i := range 30_000 {
		lines = append(lines, fmt.Sprintf("%d,/%d", noon.Unix()+int64(i), i))
	}
	lines = append(lines, slices.Repeat([]string{fmt.Sprint(noon.Unix()+7, ",/hot")}, 540)...)
	r := runLog(t, lines, Options{Pools: []Pool{equal(2)}})
	if c := r.Conclusion; c.MaxImbalance != 1.05 || r.Replay.MaxImbalance.WindowRate.Max > c.Capacities[0].Rate || r.Replay.Plain.WindowRate.Min < 9 {
		t.Errorf("got %+v after %+v", c, r.Replay)
	}
	near(t, "capacity", r.Conclusion.Capacities[0].Rate, (1.05*300+33)/60, 1e-9)
}

func TestReplay_FollowsTheScheduleOfReseeds(t *testing.T) {
	pool := equal(2)
	pool.Options.Every = time.Hour
	lines := rows(time.RFC3339, noon.Add(-20*time.Second), 10, 40)
	// Each key comes once before the hour and once after it, and half of them move.
	near(t, "extra misses", runLog(t, lines, Options{Pools: []Pool{pool}}).Replay.Plain.ExtraMisses.Mean, 0.25, 0.03)

	pool.Options.Every = 100 * time.Millisecond
	r := runLog(t, lines, Options{Pools: []Pool{pool}, Replicas: 100})
	if r.Replay.Plain.ExtraMisses.Max != 0 || !strings.Contains(strings.Join(r.Notes, " "), "too many fall within the traffic") {
		t.Errorf("400 reseeds on 100 replicas: got %+v and the notes %q", r.Replay.Plain, r.Notes)
	}
}

func TestOptions_BoundReplicasTimesBackends(t *testing.T) {
	for backends, valid := range map[int]bool{64: true, 65: false} {
		if err := (Options{Pools: []Pool{equal(backends)}, Seeds: 1, Replicas: MaxReplicas}).Validate(); (err == nil) != valid {
			t.Errorf("%d backends: got %v", backends, err)
		}
	}
}

func TestStretch_KeepsTheRequestsUpToTheLastThatWasWanted(t *testing.T) {
	for wanted, first := range map[int]uint32{-1: 0, 3: 0, 20: 14, 30: 23} {
		s := stretch{size: 8}
		for i := range 31 {
			s.add(arrival{key: uint32(i)}, i == wanted)
		}
		if kept := s.finish(); len(kept) != 8 || kept[0].key != first || kept[7].key != first+7 {
			t.Errorf("wanting request %d: kept %v, want 8 from %d", wanted, kept, first)
		}
	}
}
