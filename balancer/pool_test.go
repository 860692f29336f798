package balancer

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/stats"
)

func asJSON[T any](t testing.TB, v T) string {
	t.Helper()
	text, err := json.Marshal(v)
	must(t, err)
	return string(text)
}

func TestBadOptionsAreRefusedByField(t *testing.T) {
	for _, c := range []struct {
		o    Options
		want string
	}{
		{Options{Secret: []byte("short")}, "Secret: the secret must be at least 16 bytes"},
		{Options{Family: "md5"}, "Family: "},
		{Options{Independence: 33}, "Independence: "},
		{Options{Family: "Pairwise", Independence: 4}, "Independence: "},
		{Options{Placement: "ring"}, "Placement: unknown"},
		{Options{Every: time.Millisecond}, "Every: "},
		{Options{Every: -time.Hour}, "Every: "},
		{Options{Every: time.Hour, Cron: "@daily"}, "Cron: give a period or"},
		{Options{Cron: "* * *"}, "Cron: \"* * *\" is not a cron schedule"},
		{Options{Cron: " "}, "Cron: "},
		{Options{Cron: "TZ=UTC"}, "Cron: \"TZ=UTC\" has a time zone but"},
		{Options{Cron: "CRON_TZ=Nowhere/Land @daily"}, "Cron: "},
		{Options{Cron: "0 0 30 2 *"}, "Cron: \"0 0 30 2 *\" never fires"},
		{Options{Cron: "@every 1h"}, "Cron: \"@every 1h\" counts from"},
		{Options{Every: time.Minute, Rollover: time.Hour}, "Rollover: 1h0m0s is longer than the 1m0s"},
		{Options{Cron: "0,5 3 * * *", Rollover: time.Hour}, "Rollover: 1h0m0s is longer than the 5m0s"},
		{Options{Rollover: -1}, "Rollover: "},
		{Options{Candidates: -1}, "Candidates: "},
		{Options{Cooldown: -1}, "Cooldown: "},
		{Options{Window: 25 * time.Hour}, "Window: "},
		{Options{Risk: 1}, "Risk: "},
		{Options{Risk: math.NaN()}, "Risk: "},
		{Options{History: 1001}, "History: "},
		{Options{MaxLoadFactor: 0.5}, "MaxLoadFactor: "},
		{Options{MaxLoadFactor: math.Inf(1)}, "MaxLoadFactor: "},
		{Options{Backends: equalBackends(4097)}, "Backends: a pool holds at most 4096"},
		{Options{Backends: []Backend{{}}}, "Backends: a backend has no name"},
		{Options{Backends: []Backend{{Name: "a\x1b"}}}, `Backends: the backend name "a\x1b" is not printable`},
		{Options{Backends: []Backend{{Name: strings.Repeat("a", 513)}}}, "Backends: the backend name"},
		{Options{Backends: []Backend{{Name: "a"}, {Name: "a"}}}, "Backends: two backends are named"},
		{Options{Backends: weighted(-1)}, "Backends: the weight"},
		{Options{Backends: weighted(math.NaN())}, "Backends: the weight"},
		{Options{Pins: []Pin{{Backend: "a"}}}, "Pins: pin 1 needs both"},
		{Options{Pins: []Pin{{"k", "a"}, {"l", "a"}, {"k", "b"}}}, "Pins: pins 1 and 3 have the same key"},
	} {
		_, newErr := New(named(c.o))
		for _, err := range []error{named(c.o).Validate(), newErr} {
			if _, ok := errors.AsType[*OptionError](err); !ok || !strings.HasPrefix(err.Error(), c.want) {
				t.Errorf("error = %v, want an OptionError that starts with %q", err, c.want)
			}
		}
	}
}

func FuzzCron(f *testing.F) {
	for _, spec := range []string{"0 3 * * *", "@weekly", "CRON_TZ=Asia/Tokyo */7 1-5 * jan mon", "TZ= ", "TZ=UTC @"} {
		f.Add(spec)
	}
	f.Fuzz(func(t *testing.T, spec string) {
		if s, err := newSchedule(0, spec, 0); err == nil {
			if e, now := s.at(t0.UnixNano()), t0.UnixNano(); e.start > now || e.end <= now {
				t.Errorf("epoch %+v does not contain %d", e, now)
			}
		}
	})
}

func TestWindowsFollowTheWallClockAndSayWhatCutThem(t *testing.T) {
	clock := testkit.NewClock(t0.Add(10 * time.Second))
	o := Options{Backends: equalBackends(3), Every: 2 * time.Minute}
	p := newPoolOn(t, clock, o)
	at := func(second int, do func()) {
		clock.Set(t0.Add(time.Duration(second) * time.Second))
		do()
		send(p, clock.Now(), sequential(1))
	}
	at(10, func() {})
	at(60, func() {})
	at(70, func() { p.Reseed() })
	at(80, func() { must(t, p.SetBackends(equalBackends(4))) })
	at(85, func() { must(t, p.SetBackends(equalBackends(4))) })
	at(90, func() { o.Risk = 0.1; reload(t, p, o) })
	at(125, func() {})
	at(1000, func() {})

	r, got := p.Report(), ""
	for _, w := range append(r.History, r.Current) {
		got += fmt.Sprintf("%v-%v:%d:%s ", w.Start.Sub(t0).Seconds(), w.End.Sub(t0).Seconds(), w.Requests, w.ClosedBy)
	}
	const want = "10-60:1:time 60-70:1:reseed 70-80:1:backends 80-90:2:reload 90-120:1:reseed 120-180:1:time 960-1000:1: "
	if got != want {
		t.Errorf("windows:\n got %s\nwant %s", got, want)
	}
}

// TestNoCountIsLostAtACut sends requests from several goroutines, some of which
// retry, while every kind of cut happens and reports are read.
func TestNoCountIsLostAtACut(t *testing.T) {
	o := Options{
		Backends: equalBackends(6), Window: time.Second, Every: 3 * time.Second, Rollover: time.Second,
		History: maxHistory, Candidates: 2, MaxLoadFactor: 2, Pins: []Pin{{Key: "key-2", Backend: "b0000"}},
	}
	p, clock := newPool(t, o)
	var sent, attempts atomic.Uint64
	var stop atomic.Bool
	var served [7]atomic.Uint64
	var wg sync.WaitGroup
	for worker := range 4 {
		wg.Go(func() {
			keys := append(testkit.Zipf(uint64(worker), 999, 500, 1), nil)
			var pick Pick
			for i := 0; !stop.Load(); i++ {
				if i%64 == 0 {
					runtime.Gosched() // or each cut would wait for a time slice
				}
				p.Pick(&pick, keys[i%len(keys)], clock.Now())
				m, ok := pick.Next()
				if i%7 == 0 {
					pick.Unsent()
					m, ok = pick.Next()
					attempts.Add(1)
				}
				if !ok {
					t.Error("a request was refused")
					return
				}
				served[m.Name()[4]-'0'].Add(1)
				pick.Done()
				sent.Add(1)
			}
		})
	}
	for i := range 40 {
		mark := sent.Load()
		testkit.Eventually(t, "traffic", func() bool { return sent.Load() > mark })
		switch clock.Advance(400 * time.Millisecond); i % 5 {
		case 0:
			p.Reseed()
		case 1:
			must(t, p.SetBackends(equalBackends(7)))
		case 2:
			o.ShowKeys = !o.ShowKeys
			reload(t, p, o)
		case 3:
			p.Tick()
		case 4:
			p.Tallies()
		}
	}
	stop.Store(true)
	wg.Wait()

	r := p.Report()
	var requests, retries uint64
	var hashed, counted [7]uint64
	for _, w := range append(r.History, r.Current) {
		var windowServed uint64
		for i, b := range w.Backends {
			hashed[i], counted[i], windowServed = hashed[i]+b.Hashed, counted[i]+b.Served, windowServed+b.Served
		}
		if windowServed != w.Requests+w.Pinned {
			t.Errorf("a window served %d of %d requests", windowServed, w.Requests+w.Pinned)
		}
		requests, retries = requests+w.Requests+w.Pinned, retries+w.Diverted["retry"]
	}
	t.Logf("%d requests in %d windows", requests, len(r.History)+1)
	if requests != sent.Load() || retries != attempts.Load() {
		t.Errorf("windows hold %d requests and %d retries, want %d and %d", requests, retries, sent.Load(), attempts.Load())
	}
	for i := range served {
		if counted[i] != served[i].Load() {
			t.Errorf("windows say that backend %d served %d, want %d", i, counted[i], served[i].Load())
		}
	}
	for i, b := range r.Backends {
		if b.HashedTotal != hashed[i] || b.ServedTotal != counted[i] {
			t.Errorf("%+v, want totals of %d and %d", b, hashed[i], counted[i])
		}
	}
	checkIdle(t, p)
}

func TestReloadKeepsWhatItDoesNotChange(t *testing.T) {
	o, keys := Options{Backends: equalBackends(4), Pins: []Pin{{Key: "1", Backend: "b0003"}}}, sequential(200)
	p, _ := newPool(t, o)
	p.Reseed()
	p.SetHealthy("b0000", false)
	must(t, p.SetDraining("b0001", true))
	before := send(p, t0, keys)
	var held Pick
	p.Pick(&held, keys[1], t0)
	member, _ := held.Next()

	address := netip.MustParseAddrPort("127.0.0.1:9001")
	o.Backends[3].Target, o.SlowStart, o.History = address, time.Minute, 5
	commit, err := p.Prepare(named(o))
	must(t, err)
	if member.Target() != nil {
		t.Error("Prepare changed something before its commit")
	}
	commit()
	r := p.Report()
	if moved(before, send(p, t0, keys)) != 0 || len(r.History) != 0 || r.Seed.Draw != 1 || member.Target() != address ||
		r.Backends[0].State != StateDown || r.Backends[1].State != StateDraining ||
		r.Backends[3].InFlight != 1 || r.Backends[3].Address != "127.0.0.1:9001" {
		t.Errorf("got %+v", r)
	}

	for _, bad := range []Options{{Risk: 2}, {Name: "other"}} {
		if _, err := p.Prepare(named(bad)); err == nil {
			t.Errorf("accepted %+v", bad)
		}
	}
	if err := p.SetBackends(weighted(-1)); err == nil || len(p.Report().Backends) != 4 {
		t.Error("accepted a bad list of backends")
	}
}

func TestReloadOfTheMappingAgreesWithAFreshStart(t *testing.T) {
	keys := sequential(500)
	for _, o := range []Options{
		{Secret: []byte("another secret, as long")}, {Family: "matrix"}, {Independence: 4}, {Placement: Modulo},
		{Every: time.Hour}, {Cron: "@daily"},
	} {
		o.Backends = equalBackends(8)
		p, clock := newPool(t, Options{Backends: o.Backends})
		before := send(p, t0, keys)
		reload(t, p, o)
		fresh := newPoolOn(t, clock, o)
		after, r := send(p, t0, keys), p.Report()
		if moved(before, after) < 0.5 || moved(after, send(fresh, t0, keys)) != 0 || r.Seed != fresh.Report().Seed ||
			r.History[0].ClosedBy != stats.CutReload || r.ReseedsTotal[byReload] != 1 || p.Fingerprint(keys[0]) != fresh.Fingerprint(keys[0]) {
			t.Errorf("%+v: got %+v after %v", o, r.Seed, r.ReseedsTotal)
		}
	}
}

func TestARetryPrefersBackendsThatAreStillInThePool(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(3)})
	order := p.Explain([]byte("key")).Order
	var pick Pick
	p.Pick(&pick, []byte("key"), t0)
	pick.Next()
	must(t, p.SetBackends([]Backend{{Name: order[0]}, {Name: order[2]}}))
	if m, _ := pick.Next(); m.Name() != order[2] {
		t.Errorf("retried on %s, want %s", m.Name(), order[2])
	}
}

func TestOddPoolsReportPlainJSON(t *testing.T) {
	for _, backends := range [][]Backend{nil, equalBackends(1), weighted(minWeight, maxWeight)} {
		for _, requests := range []int{0, 1, 2, 500} {
			p, clock := newPool(t, Options{Backends: backends, Independence: 32, Risk: minRisk})
			names := send(p, t0, halfHot(requests))
			clock.Advance(time.Minute)
			text := asJSON(t, p.Report()) + asJSON(t, p.Explain([]byte("key"))) + asJSON(t, p.Explain(nil)) + asJSON(t, p.Tallies())
			if strings.Contains(text, "null") || strings.Contains(text, "breach\",") {
				t.Errorf("%d backends, %d requests: %s", len(backends), requests, text)
			}
			if requests > 0 && (names[0] == "") != (backends == nil) {
				t.Errorf("%d backends: the request went to %q", len(backends), names[0])
			}
		}
	}
}

func TestHistoryIsBounded(t *testing.T) {
	run := func(o Options, windows int, keys [][]byte) *Pool {
		p, clock := newPool(t, o)
		for range windows {
			send(p, clock.Now(), keys)
			clock.Advance(time.Minute)
		}
		if n := len(p.ended); n > maxBacklog {
			t.Errorf("%d windows wait in a pool that nobody ticks", n)
		}
		return p
	}
	r := run(Options{Backends: equalBackends(2), History: 3}, 30, sequential(10)).Report()
	if len(r.History) != 3 || !r.History[2].End.Equal(r.Current.Start) || r.Backends[0].HashedTotal+r.Backends[1].HashedTotal != 300 {
		t.Errorf("%d windows, totals %+v", len(r.History), r.Backends)
	}
	if n := len(run(Options{Backends: equalBackends(4096)}, 18, sequential(1)).Report().History); n != 16 {
		t.Errorf("%d windows of 4096 backends are kept, want 16", n)
	}

	var h history
	for range 5 {
		h = append(h, &record{tally: &stats.Tally{Sketch: make([]byte, maxSketchBytes/2)}})
	}
	if h = h.trimmed(5); len(h) != 5 || h[2].tally != nil || h[3].tally == nil {
		t.Error("want five windows, of which the last two keep their sketches")
	}
}

func TestKeysAreShownOnlyOnRequest(t *testing.T) {
	long := []byte(strings.Repeat("x", stats.MaxKeyBytes+1))
	for _, show := range []bool{false, true} {
		p, _ := newPool(t, Options{Backends: equalBackends(4), ShowKeys: show})
		key := []byte("token")
		send(p, t0, [][]byte{key, key, key, long, long})
		e := p.Explain(key)
		want := stats.HotKey{Fingerprint: e.Fingerprint, Backend: e.Home, Requests: 3}
		if show {
			want.Key = "token"
		}
		copy(key, "xxxxx") // the caller's buffer is its own
		p.Reseed()
		if hot := lastClosed(t, p).HotKeys; len(hot) != 2 || hot[0] != want || hot[1].Key != "" || hot[1].Fingerprint != hex(p.Fingerprint(long)) {
			t.Errorf("hot keys = %+v, want first %+v", hot, want)
		}
	}
}
