package admin

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
)

const (
	notice   = 1500 * time.Millisecond // leaves a busy machine a second to deliver an order
	patience = 20 * time.Second
)

func fleetOf(rigs ...*rig) (f Fleet) {
	for _, r := range rigs {
		f = append(f, r.client)
	}
	return f
}

func otherSecret(s *setup) { s.web().Balancer.Secret = []byte("another 16 bytes") }

// through returns a client that reaches the rig by way of a filter, which
// answers the requests that it returns false for with an error.
func (r *rig) through(passes func(*http.Request) bool) *Client {
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: r.host})
	return NewClient(serve(r.t, func(w http.ResponseWriter, req *http.Request) {
		if !passes(req) {
			writeError(w, refusal(http.StatusServiceUnavailable, "out of order"))
			return
		}
		forward.ServeHTTP(w, req)
	}), "")
}

func wantDraws(t *testing.T, draw uint64, rigs ...*rig) {
	t.Helper()
	for i, r := range rigs {
		if seed := r.web().Report().Seed; seed.Draw != draw || !seed.NextReseed.IsZero() {
			t.Errorf("replica %d has seed %+v, want draw %d and no reseed to come", i, seed, draw)
		}
	}
}

func TestFleetStatsMatchOneProcess(t *testing.T) {
	rigs, alone := []*rig{newRig(t), newRig(t), newRig(t)}, newRig(t)
	for i, key := range testkit.Zipf(3, 600, 200, 1) {
		rigs[i%3].send(key)
		alone.send(key)
	}
	report := must(fleetOf(rigs...).Stats(t.Context(), ""))
	got, want := report.Pools["web"].Current, alone.web().Report().Current
	for i := range want.Backends { // no two runs take the same time
		b := &want.Backends[i]
		b.Outcomes, b.Latency = got.Backends[i].Outcomes, got.Backends[i].Latency
	}
	if got.Replicas != 3 || got.F2 != want.F2 || got.DistinctKeys != want.DistinctKeys || !reflect.DeepEqual(got.Backends, want.Backends) {
		t.Errorf("merged %+v\n  want %+v", got, want)
	}
	for _, replica := range report.Replicas {
		if replica.Version != "1.2.3" || replica.ClockOffset != 0 {
			t.Errorf("got %+v, want the version and no clock offset", replica)
		}
	}
}

func TestFleetStatsNameWhatIsLeftOut(t *testing.T) {
	a, b, reseeded, stopped := newRig(t, withSecondPool), newRig(t, withSecondPool), newRig(t), newRig(t)
	smaller, stranger := newRig(t, func(s *setup) { s.resize(2) }), newRig(t, otherSecret)
	reseeded.web().Reseed()
	for _, r := range []*rig{a, b, reseeded, smaller, stranger} {
		r.send([]byte("k"))
	}
	stopped.stop()

	report := must(fleetOf(reseeded, stopped, a, smaller, stranger, b).Stats(t.Context(), ""))
	got := map[string]string{}
	for _, d := range report.Pools["web"].Disagreements {
		got[d.Replica] = d.On
	}
	if want := map[string]string{reseeded.host: "seed", smaller.host: "backends", stranger.host: "secret"}; !reflect.DeepEqual(got, want) {
		t.Errorf("disagreements %v, want %v", got, want)
	}
	if n := report.Pools["web"].Current.Requests; n != 2 {
		t.Errorf("merged %d requests, want the 2 of the replicas that agree", n)
	}
	if r := report.Replicas[1]; r.Address != stopped.host || r.Error == "" {
		t.Errorf("got %+v, want the stopped replica and an error", r)
	}
	if d := report.Pools["api"].Disagreements; len(d) != 3 || d[0].On != "pool" {
		t.Errorf("got %+v, want 4 replicas that lack the pool", d)
	}

	_, err := fleetOf(stopped, stopped).Stats(t.Context(), "")
	wantError(t, err, "no replica gave a report", stopped.host)
	_, err = Fleet{a.client, NewClient("http://"+a.host, "")}.Stats(t.Context(), "")
	wantError(t, err, "the same process")
}

func TestClockOffsetIsWhatTheRequestCannotExplain(t *testing.T) {
	sent := time.Now()
	r := reply[Stats]{sent: sent, received: sent.Add(time.Second)}
	for reading, want := range map[time.Duration]time.Duration{-3 * time.Second: -3 * time.Second, time.Second / 2: 0, 5 * time.Second: 4 * time.Second} {
		if got := r.offset(sent.Add(reading)); got != want {
			t.Errorf("a reading %v after sending: offset %v, want %v", reading, got, want)
		}
	}
}

func TestFleetReseedsAtOneInstant(t *testing.T) {
	t.Parallel()
	rigs := []*rig{newRig(t), newRig(t), newRig(t)}
	rigs[1].web().Reseed() // so the next draw that none has had is 2
	move := must(fleetOf(rigs...).Reseed(t.Context(), "", notice, patience))
	wantDraws(t, 2, rigs...)
	for i, r := range rigs {
		report := r.web().Report()
		if !report.Current.Start.Equal(move.At) || *move.Replicas[i].Seed != report.Seed {
			t.Errorf("replica %d took %+v at %v, want %+v at %v", i, report.Seed, report.Current.Start, move.Replicas[i].Seed, move.At)
		}
	}
}

func TestFleetReseedChangesNothingUnlessAllCanAgree(t *testing.T) {
	a := newRig(t)
	soon := func(s *setup) { s.web().Balancer.Every = 24 * time.Hour }
	ordered := newRig(t)
	if err := ordered.web().ReseedTo(0, 9, time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	for want, other := range map[string]*Client{
		"out of order":     newRig(t).through(func(*http.Request) bool { return false }),
		"differ in secret": newRig(t, otherSecret).client,
		"schedules differ": newRig(t, soon).client,
		"several pools":    newRig(t, withSecondPool).client,
		"the same process": NewClient("http://"+a.host, ""),
		"due to reseed":    ordered.client,
	} {
		_, err := Fleet{a.client, other}.Reseed(t.Context(), "", 2*time.Minute, patience)
		wantError(t, err, want, other.address, "No replica was changed")
		wantDraws(t, 0, a)
	}
}

func TestFleetReseedIsCalledOffIfOneFails(t *testing.T) {
	for failures, want := range map[int32]string{1: "every replica keeps its draw", 2: "did not confirm that"} {
		a, b := newRig(t), newRig(t)
		var posts atomic.Int32
		flaky := b.through(func(r *http.Request) bool { return r.Method != http.MethodPost || posts.Add(1) > failures })
		move, err := Fleet{a.client, flaky}.Reseed(t.Context(), "", time.Minute, patience)
		wantError(t, err, flaky.address+": out of order", "called off", want)
		wantDraws(t, 0, a, b)
		if move.Replicas[0].Seed.Draw != 0 || (move.Replicas[1].Seed == nil) != (failures == 2) {
			t.Errorf("got %+v", move.Replicas)
		}
	}
}

func TestFleetReseedIsCalledOffByAnInterrupt(t *testing.T) {
	a, b := newRig(t), newRig(t)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	result := make(chan error, 1)
	go func() {
		_, err := fleetOf(a, b).Reseed(ctx, "", time.Minute, patience)
		result <- err
	}()
	testkit.Eventually(t, "the orders", func() bool {
		return !a.web().Report().Seed.NextReseed.IsZero() && !b.web().Report().Seed.NextReseed.IsZero()
	})
	interrupt()
	wantError(t, <-result, "called off")
	wantDraws(t, 0, a, b)
}

func TestFleetReseedNamesAReplicaThatForgetsTheOrder(t *testing.T) {
	t.Parallel()
	a, b := newRig(t), newRig(t)
	forgetful := b.through(func(r *http.Request) bool {
		return r.Method == http.MethodPost || b.web().ReseedTo(0, 0, time.Time{}) == nil
	})
	_, err := Fleet{a.client, forgetful}.Reseed(t.Context(), "", notice, notice)
	wantError(t, err, forgetful.address+" did not then report draw 1", "--align")
	wantDraws(t, 1, a)
}

func TestAlignBringsARestartedReplicaBack(t *testing.T) {
	const rollover = 20 * time.Hour
	for name, age := range map[string]time.Duration{"during the rollover": 0, "after it": rollover} {
		t.Run(name, func(t *testing.T) {
			slowly := func(s *setup) { s.web().Balancer.Rollover = rollover }
			a, restarted := newRig(t, slowly), newRig(t, slowly)
			a.send([]byte("k"))
			if err := a.web().ReseedTo(0, 1, time.Now().Add(-age)); err != nil {
				t.Fatal(err)
			}
			before := a.web().Report()

			move := must(fleetOf(restarted, a).Align(t.Context(), "", patience))
			wantDraws(t, 1, a, restarted)
			if after := a.web().Report(); !after.Current.Start.Equal(before.Current.Start) {
				t.Error("the replica that had the draw was reseeded")
			}
			if age == 0 && !move.At.Equal(before.Current.Start) {
				t.Errorf("the rollover counts from %v, want %v", move.At, before.Current.Start)
			}
			homes := func(pool *balancer.Pool) string {
				var all strings.Builder
				for i := range 100 {
					all.WriteString(pool.Explain([]byte(fmt.Sprint(i))).Home)
				}
				return all.String()
			}
			if homes(a.web()) != homes(restarted.web()) {
				t.Error("the replicas route differently")
			}
		})
	}
}
