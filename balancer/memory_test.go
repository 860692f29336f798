package balancer

import (
	"encoding/json"
	"reflect"
	"strconv"
	"testing"
	"time"

	"kwise/internal/testkit"
)

// remembered is m after a trip through its format.
func remembered(t *testing.T, m Memory) (back Memory) {
	t.Helper()
	data, err := json.Marshal(m)
	must(t, err)
	must(t, json.Unmarshal(data, &back))
	return back
}

func wantSameRouting(t *testing.T, got, want *Pool) {
	t.Helper()
	for i := range 300 {
		key := []byte(strconv.Itoa(i))
		if g, w := got.Explain(key), want.Explain(key); !reflect.DeepEqual(g, w) {
			t.Fatalf("key %s: got %+v, want %+v", key, g, w)
		}
	}
}

func TestRestore_RoutesLikeAPoolThatNeverStopped(t *testing.T) {
	hourly := Options{Every: time.Hour, Rollover: 10 * time.Minute}
	order := func(after time.Duration) func(*Pool, *testkit.Clock) {
		return func(p *Pool, clock *testkit.Clock) {
			at := clock.Now().Add(after)
			must(t, p.ReseedTo(uint64(at.Unix()/3600), 7, at))
		}
	}
	reseedTwice := func(p *Pool, clock *testkit.Clock) {
		p.Reseed()
		clock.Advance(time.Minute)
		p.Reseed()
	}
	for name, c := range map[string]struct {
		options Options
		act     func(*Pool, *testkit.Clock)
	}{
		"no schedule":             {Options{}, reseedTwice},
		"overlapping rollovers":   {hourly, reseedTwice},
		"cron":                    {Options{Cron: "0 * * * *", Rollover: 10 * time.Minute}, reseedTwice},
		"an order":                {hourly, order(3 * time.Minute)},
		"an order for next epoch": {hourly, order(45 * time.Minute)},
		"drains": {hourly, func(p *Pool, _ *testkit.Clock) {
			must(t, p.SetDraining("b0001", true))
			must(t, p.ForceDrain("b0002"))
		}},
	} {
		for _, away := range []time.Duration{0, 2 * time.Minute, 5 * time.Minute, 42 * time.Minute, 47 * time.Minute, 102 * time.Minute, 9 * time.Hour} {
			t.Run(name+"/"+away.String(), func(t *testing.T) {
				c.options.Backends = equalBackends(5)
				steady, clock := newPool(t, c.options)
				clock.Advance(20 * time.Minute)
				c.act(steady, clock)
				m := remembered(t, steady.Memory())
				for range away / time.Minute {
					clock.Advance(time.Minute)
					steady.Tick()
				}
				restarted := newPoolOn(t, clock, c.options)
				must(t, restarted.Restore(m))
				for range 3 {
					wantSameRouting(t, restarted, steady)
					clock.Advance(2 * time.Minute)
				}
				if got, want := restarted.Reseed().Fingerprint, steady.Reseed().Fingerprint; got != want {
					t.Errorf("the next reseed: got %s, want %s", got, want)
				}
				if got, want := restarted.Memory().Drains, steady.Memory().Drains; !reflect.DeepEqual(got, want) {
					t.Errorf("got drains %v, want %v", got, want)
				}
			})
		}
	}
}

func TestMemory_IsEmptyWhileTheScheduleAloneDecides(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(3), Every: time.Hour, Rollover: time.Minute})
	p.Reseed()
	clock.Advance(time.Hour + time.Minute)
	if m := p.Memory(); !reflect.DeepEqual(m, Memory{}) {
		t.Errorf("got %+v", m)
	}
}

func TestRestore_LeavesOutTheDrawsOfAnotherSchedule(t *testing.T) {
	old, clock := newPool(t, Options{Backends: equalBackends(3), Every: time.Hour})
	old.Reseed()
	daily := Options{Backends: equalBackends(3), Every: 24 * time.Hour}
	p := newPoolOn(t, clock, daily)
	must(t, p.Restore(old.Memory()))
	wantSameRouting(t, p, newPoolOn(t, clock, daily))
}

func TestRestore_KeepsDrainsUntilThereAreBackends(t *testing.T) {
	p, _ := newPool(t, Options{})
	m := Memory{Drains: []DrainMark{{Backend: "b0001"}, {Backend: "gone"}}}
	must(t, p.Restore(m))
	if got := p.Memory(); !reflect.DeepEqual(got, m) {
		t.Errorf("without backends: got %+v, want %+v", got, m)
	}
	must(t, p.SetBackends(equalBackends(2)))
	if state, drains := p.Report().Backends[1].State, p.Memory().Drains; state != StateDraining || len(drains) != 1 {
		t.Errorf("got state %s and drains %v", state, drains)
	}
}

func FuzzRestore(f *testing.F) {
	f.Add(`{"draws":{"epoch_start":"1970-01-01T00:00:00Z","fresh":3,"chain":[{"draw":2,"since":"2030-01-02T11:59:00Z","rollover_ns":600000000000,"candidates":1},{"since":"1970-01-01T00:00:00Z","candidates":1}]},"order":{"draw":4,"at":"2030-01-02T11:59:30Z"},"drains":[{"backend":"b0000"}]}`)
	f.Add(`{"draws":{"fresh":1,"chain":[]}}`)
	f.Add(`{"draws":{"epoch_start":"1970-01-01T00:00:00Z","fresh":3,"chain":[{"draw":2,"since":"2200-01-02T11:59:00Z","candidates":1}]}}`)
	f.Fuzz(func(t *testing.T, text string) {
		var m Memory
		p, _ := newPool(t, Options{Backends: equalBackends(2)})
		if json.Unmarshal([]byte(text), &m) != nil || p.Restore(m) != nil {
			return
		}
		p.Explain([]byte("key"))
		_, err := json.Marshal(p.Report())
		must(t, err)
	})
}
