package balancer

import (
	"slices"
	"sync"
	"testing"
	"time"
)

// hang sends n requests, one at a time. It calls stuck with those that b0000 gets, and
// leaves them in flight.
func hang(p *Pool, n int, stuck func(*Pick)) (hanging []*Pick) {
	for _, key := range sequential(n) {
		pick := new(Pick)
		p.Pick(pick, key, t0)
		if m, _ := pick.Next(); m.Name() == "b0000" {
			stuck(pick)
			hanging = append(hanging, pick)
		} else {
			pick.Done()
		}
	}
	return hanging
}

func TestWhatCountsTowardsAJam(t *testing.T) {
	for name, c := range map[string]struct {
		stuck func(*Pick)
		jams  bool
	}{
		"no answer":          {func(*Pick) {}, true},
		"a finished upload":  {func(k *Pick) { k.Streaming(); k.Uploaded() }, true},
		"a repeated upload":  {func(k *Pick) { k.Streaming(); k.Streaming(); k.Uploaded() }, true},
		"a slow upload":      {(*Pick).Streaming, false},
		"a slow reader":      {(*Pick).Answered, false},
		"an answered upload": {func(k *Pick) { k.Streaming(); k.Answered(); k.Uploaded() }, false},
		"an answer as the upload ends": {func(k *Pick) {
			var upload sync.WaitGroup
			k.Streaming()
			upload.Go(k.Uploaded)
			k.Answered()
			k.Streaming()
			upload.Wait()
		}, false},
	} {
		p, _ := newPool(t, Options{Backends: equalBackends(4), MaxImbalance: 1.05})
		got, diverted := len(hang(p, 600, c.stuck)), p.Report().DivertedTotal["jammed"]
		if c.jams && (got != 8 || diverted < 100) || !c.jams && (got < 100 || diverted > 0) {
			t.Errorf("%s: %d requests are in flight, and %d were diverted", name, got, diverted)
		}
	}
}

func TestAJammedBackendEarnsNoShareAndReturnsWithItsFirstAnswer(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(4), MaxImbalance: 1.05})
	key := keysAt(p, "b0000", 1)
	hanging := hang(p, 2000, func(*Pick) {})
	if e, b := p.Explain(key[0]), p.Report().Current.Backends[0]; e.Cause != "jammed" || b.ServedLimit > 2*ImbalanceSlack {
		t.Errorf("its key is explained as %+v, and its limit is %d", e, b.ServedLimit)
	}
	hanging[0].Answered()
	if got := send(p, t0, key)[0]; got != "b0000" {
		t.Errorf("its key went to %s", got)
	}
}

func TestAJamRefusesNoRequest(t *testing.T) {
	o := Options{Backends: append(equalBackends(2), Backend{Name: "backup", Standby: 1}), MaxImbalance: 1.05}
	p, _ := newPool(t, o)
	hang(p, 100, func(*Pick) {})
	p.SetHealthy("b0001", false)
	if got := slices.Compact(send(p, t0, sequential(100))); !slices.Equal(got, []string{"b0000"}) {
		t.Errorf("with only a jammed backend left, requests went to %q", got)
	}
}

func TestTheLoadCapSparesAStuckBackendBeforeItJams(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(4), MaxImbalance: 1.05, MaxLoadFactor: 1.25})
	if got := len(hang(p, 600, func(*Pick) {})); got != 1 {
		t.Errorf("%d requests hang", got)
	}
	checkServedLimits(t, p.Report().Current)
}

func TestSessionsCountTowardsAJamEvenFromAnEarlierWindow(t *testing.T) {
	for _, wait := range []time.Duration{0, time.Minute} {
		p, clock := newPool(t, Options{Backends: equalBackends(4), MaxImbalance: 1.05})
		sessions, key := make([]Pick, jamFloor), keysAt(p, "b0000", 1)
		for i := range sessions {
			p.ResumeOn(&sessions[i], nil, "b0000", t0)
		}
		clock.Advance(wait)
		before := send(p, clock.Now(), key)[0]
		for i := range sessions {
			sessions[i].Next()
		}
		if after := send(p, clock.Now(), key)[0]; before != "b0000" || after == "b0000" {
			t.Errorf("after %v, its key went to %s and then to %s", wait, before, after)
		}
	}
}
