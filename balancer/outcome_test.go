package balancer

import (
	"testing"
	"time"

	"kwise/stats"
)

func TestEnded_CountsInTheWindowInWhichItEnds(t *testing.T) {
	backends := equalBackends(3)
	p, clock := newPool(t, Options{Backends: backends})
	var stays, leaves Pick
	p.Pick(&stays, keysAt(p, "b0002", 1)[0], t0)
	p.Pick(&leaves, keysAt(p, "b0000", 1)[0], t0)
	stays.Next()
	leaves.Next()

	clock.Advance(time.Second)
	must(t, p.SetBackends(backends[1:]))
	for _, pick := range []*Pick{&stays, &leaves} {
		pick.Ended(stats.Outcome{Status: 503, Bytes: 5, Busy: time.Second}, clock.Now())
		pick.Done()
		pick.Ended(stats.Outcome{Status: 200}, clock.Now())
	}

	want := stats.Outcomes{Attempts: 1, Failed: 1, Statuses: stats.Statuses{ServerError: 1}, Bytes: 5, BusySeconds: 1}
	r := p.Report()
	if b := r.Current.Backends; b[0].Attempts != 0 || b[1].Outcomes != want || r.History[0].Backends[2].Attempts != 0 {
		t.Errorf("the open window has %+v, and the closed one %+v", b, r.History[0].Backends)
	}
	clock.Advance(time.Hour)
	if later := p.Report(); r.Backends[1].Totals != want || later.Backends[1].Totals != want {
		t.Errorf("totals are %+v and then %+v, want %+v", r.Backends[1].Totals, later.Backends[1].Totals, want)
	}
}

func TestEnded_BlamesEachBackendOfARetry(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(2)})
	var pick Pick
	p.Pick(&pick, keysAt(p, "b0000", 1)[0], t0)
	pick.Next()
	pick.Unsent()
	pick.Ended(stats.Outcome{Broken: true}, t0)
	pick.Next()
	pick.Ended(stats.Outcome{Status: 200}, t0)
	pick.Done()
	if b := p.Report().Current.Backends; b[0].Failed != 1 || b[0].Served != 0 || b[1].Failed != 0 || b[1].Statuses.Success != 1 {
		t.Errorf("got %+v", b)
	}
}
