package balancer

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/stats"
)

// overTheWire returns a pool's tallies as a client of its admin API gets them.
func overTheWire(t *testing.T, name string, p *Pool) stats.Replica {
	r := stats.Replica{Name: name}
	must(t, json.Unmarshal([]byte(asJSON(t, p.Tallies())), &r.Tallies))
	return r
}

// checkSameWindow allows a merged window to differ from a single process's only
// by what the hot keys' error explains.
func checkSameWindow(t *testing.T, got, want stats.Window) {
	t.Helper()
	exact := func(w stats.Window) string {
		loads := make([]stats.Backend, len(w.Backends))
		for i, b := range w.Backends {
			b.Limit = 0
			loads[i] = b
		}
		return fmt.Sprint(w.Span, w.Premise, w.Requests, w.Keyless, w.Pinned, w.DistinctKeys, w.F2, w.F2Upper, w.MaxLoad,
			w.Variance, w.ExpectedVariance, w.Bounds.Markov, w.Bounds.Chebyshev, w.Verdict, w.Diverted, loads)
	}
	if exact(got) != exact(want) {
		t.Errorf("merged:\n%s\none process:\n%s", exact(got), exact(want))
	}
	if math.Abs(got.FInfUpper-want.FInfUpper) > float64(want.Requests)/300 ||
		math.Abs(got.Bounds.Moment.Limit/want.Bounds.Moment.Limit-1) > 0.01 {
		t.Errorf("merged F∞ %v and moment limit %v, want about %v and %v",
			got.FInfUpper, got.Bounds.Moment.Limit, want.FInfUpper, want.Bounds.Moment.Limit)
	}
	if a, b := got.HotKeys[0], want.HotKeys[0]; a.Fingerprint != b.Fingerprint || a.Key != b.Key || a.Backend != b.Backend ||
		a.Requests > b.Requests+b.Error || b.Requests > a.Requests+a.Error {
		t.Errorf("merged hottest key %+v, want %+v", a, b)
	}
}

// TestMergedWindowsMatchOneProcess deals a stream round robin to three replicas,
// across a scheduled reseed with a rollover. The third is out of service for the
// start of the second window, and comes back as a new process.
func TestMergedWindowsMatchOneProcess(t *testing.T) {
	for _, src := range []source{shop, shopTwin, blogTwin} {
		t.Run(src.name, func(t *testing.T) {
			requests := src.small(t)
			o := Options{
				Backends: risingBackends(8), Every: time.Minute, Rollover: 40 * time.Second, ShowKeys: true,
				Pins: []Pin{{Key: string(requests[100]), Backend: "b0001"}},
			}
			clock := testkit.NewClock(t0)
			single := newPoolOn(t, clock, o)
			pools := []*Pool{newPoolOn(t, clock, o), newPoolOn(t, clock, o), newPoolOn(t, clock, o)}
			var stopped stats.Replica
			for second := range 110 {
				clock.Set(t0.Add(time.Duration(second) * time.Second))
				switch second {
				case 60:
					stopped, pools = overTheWire(t, "c before its restart", pools[2]), pools[:2]
				case 75:
					pools = append(pools, newPoolOn(t, clock, o))
				}
				keys := requests[second*len(requests)/110 : (second+1)*len(requests)/110]
				for i, want := range send(single, clock.Now(), keys) {
					if got := send(pools[i%len(pools)], clock.Now(), keys[i:i+1])[0]; got != want {
						t.Fatalf("at %d s a replica sent %s to %s, want %s", second, keys[i], got, want)
					}
				}
			}
			fleet, err := stats.Merge([]stats.Replica{
				overTheWire(t, "a", pools[0]), overTheWire(t, "b", pools[1]),
				{Name: "c", Tallies: append(stopped.Tallies[:1], overTheWire(t, "", pools[2]).Tallies...)},
			})
			must(t, err)
			want := single.Report()
			if len(fleet.Disagreements) != 0 || len(fleet.History) != 1 || fleet.Current.Replicas != 3 {
				t.Fatalf("%d windows over %d replicas; %v", len(fleet.History)+1, fleet.Current.Replicas, fleet.Disagreements)
			}
			checkSameWindow(t, fleet.History[0], want.History[0])
			checkSameWindow(t, fleet.Current, want.Current)
		})
	}
}

func TestMergeCountsKeylessRequestsAsDistinct(t *testing.T) {
	var replicas []stats.Replica
	for i := range 3 {
		p, _ := newPool(t, Options{Backends: equalBackends(4)})
		send(p, t0, append(make([][]byte, 100), slices.Repeat(sequential(2), 5)...))
		replicas = append(replicas, overTheWire(t, fmt.Sprint(i), p))
	}
	fleet, err := stats.Merge(replicas)
	must(t, err)
	if w := fleet.Current; w.Requests != 330 || w.Keyless != 300 || w.DistinctKeys != 302 || w.F2 != 300+2*15*15 {
		t.Errorf("got %+v", w)
	}
}

func TestMergeNamesTheReplicaThatDisagrees(t *testing.T) {
	four := equalBackends(4)
	for _, c := range []struct {
		o          Options
		reseed     bool
		on, detail string
	}{
		{Options{Backends: four, Secret: []byte("another secret, as long")}, false, "secret", "another secret"},
		{Options{Backends: four}, true, "seed", "draw 1, and the others at epoch 0, draw 0"},
		{Options{Backends: four, Placement: Modulo}, false, "seed", "placement"},
		{Options{Backends: equalBackends(5)[1:]}, false, "backends", "it lacks b0000; it also has b0004"},
		{Options{Backends: weighted(1, 1, 1, 2)}, false, "backends", "other weights"},
		{Options{Backends: four, Window: time.Hour}, false, "settings", "window of 1h"},
	} {
		odd, _ := newPool(t, c.o)
		if c.reseed {
			odd.Reseed()
		}
		usual, _ := newPool(t, Options{Backends: four})
		send(odd, t0, sequential(7))
		send(usual, t0, sequential(10))
		fleet, err := stats.Merge([]stats.Replica{overTheWire(t, "odd", odd), overTheWire(t, "a", usual), overTheWire(t, "b", usual)})
		must(t, err)
		d := fleet.Disagreements
		if len(d) != 1 || d[0].Replica != "odd" || d[0].On != c.on || !strings.Contains(d[0].Detail, c.detail) ||
			fleet.Current.Requests != 20 || !slices.Equal(fleet.Replicas, []string{"a", "b"}) {
			t.Errorf("merged %d requests from %v with %+v, want odd to differ on %s", fleet.Current.Requests, fleet.Replicas, d, c.on)
		}
	}
}

func TestAReseedBetweenTwoReadsIsNoDisagreementButSkewIs(t *testing.T) {
	for gap, want := range map[time.Duration]int{time.Second: 0, 30 * time.Second: 1} {
		p, clock := newPool(t, Options{Backends: equalBackends(4), Every: time.Minute})
		clock.Advance(time.Minute - time.Millisecond)
		first := overTheWire(t, "a", p)
		clock.Advance(gap)
		fleet, err := stats.Merge([]stats.Replica{first, overTheWire(t, "b", p)})
		must(t, err)
		if len(fleet.Disagreements) != want {
			t.Errorf("read %v apart: disagreements %+v, want %d", gap, fleet.Disagreements, want)
		}
	}
}
