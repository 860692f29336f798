package balancer

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/hashfam"
	"kwise/internal/testkit"
)

// walk returns every backend that Next offers for a key.
func walk(p *Pool, key []byte, now time.Time) (names []string) {
	var pick Pick
	p.Pick(&pick, key, now)
	for m, ok := pick.Next(); ok; m, ok = pick.Next() {
		names = append(names, m.Name())
	}
	return names
}

func checkIdle(t *testing.T, p *Pool) {
	t.Helper()
	for _, b := range p.Report().Backends {
		if b.InFlight != 0 {
			t.Errorf("%s has %d requests in flight, want none", b.Name, b.InFlight)
		}
	}
	if n := p.inFlight.Load(); n != 0 {
		t.Errorf("the pool has %d requests in flight, want none", n)
	}
}

func TestRetriesWalkTheExplainedOrder(t *testing.T) {
	for _, o := range []Options{
		{Backends: equalBackends(20)},
		{Backends: risingBackends(20), MaxLoadFactor: 1},
		{Backends: risingBackends(9), Placement: Modulo},
		{Backends: equalBackends(9), Pins: []Pin{{Key: "1", Backend: "b0004"}}},
	} {
		p, _ := newPool(t, o)
		for _, key := range sequential(50) {
			if got, want := walk(p, key, t0), p.Explain(key).Order; !slices.Equal(got, want) {
				t.Fatalf("key %s walked %v, want %v", key, got, want)
			}
		}
		if got, want := p.Report().DivertedTotal["retry"], uint64(50*(len(o.Backends)-1)); got != want {
			t.Errorf("%d retries were counted, want %d", got, want)
		}
		checkIdle(t, p)
	}
}

func TestDiversionKeepsTheHomeAndNamesItsCause(t *testing.T) {
	key := []byte("key")
	for _, c := range []struct {
		cause Cause
		state State
		take  func(p *Pool, name string)
	}{
		{DivertedDown, StateDown, func(p *Pool, name string) { p.SetHealthy(name, false) }},
		{DivertedDown, StateEjected, func(p *Pool, name string) { p.Eject(name, time.Second) }},
		{DivertedDraining, StateDraining, func(p *Pool, name string) { must(t, p.SetDraining(name, true)) }},
		{DivertedSlowStart, StateSlowStart, func(p *Pool, name string) { p.SetHealthy(name, false); p.SetHealthy(name, true) }},
	} {
		p, _ := newPool(t, Options{Backends: equalBackends(4), MaxLoadFactor: 2})
		order := p.Explain(key).Order
		c.take(p, order[0])

		var pick Pick
		p.Pick(&pick, key, t0)
		m, _ := pick.Next()
		pick.Done()
		if m.Name() != order[1] || pick.Diverted() != c.cause {
			t.Errorf("%s: went to %s for %q, want %s for %q", c.state, m.Name(), pick.Diverted(), order[1], c.cause)
		}
		if e := p.Explain(key); e.Home != order[0] || e.Backend != order[1] || e.Cause != c.cause.String() {
			t.Errorf("%s: explained as %+v", c.state, e)
		}
		r := p.Report()
		for i, b := range r.Current.Backends {
			if (b.Hashed == 1) != (b.Name == order[0]) || (b.Served == 1) != (b.Name == order[1]) ||
				(r.Backends[i].State == c.state) != (b.Name == order[0]) {
				t.Errorf("%s: %+v is %s", c.state, b, r.Backends[i].State)
			}
		}
		if r.Current.Diverted[c.cause.String()] != 1 || r.DivertedTotal[c.cause.String()] != 1 {
			t.Errorf("%s: diversions are %v and %v", c.state, r.Current.Diverted, r.DivertedTotal)
		}
	}
}

func TestFallsBackOnSlowStartThenEjectedButNeverDownOrDraining(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(5)})
	key := []byte("key")
	order := p.Explain(key).Order
	p.SetHealthy(order[0], false)
	must(t, p.SetDraining(order[1], true))
	p.Eject(order[2], time.Minute)
	p.SetHealthy(order[3], false)
	p.SetHealthy(order[3], true)
	if got, want := walk(p, key, t0), []string{order[4], order[3], order[2]}; !slices.Equal(got, want) {
		t.Errorf("walked %v, want %v", got, want)
	}
	for _, name := range order[2:] {
		p.SetHealthy(name, false)
	}
	if got, e := walk(p, key, t0), p.Explain(key); got != nil || e.Backend != "" {
		t.Errorf("with nothing left, walked %v and explained %+v", got, e)
	}
	if err := p.SetDraining("nobody", true); err == nil {
		t.Error("drained an unknown backend")
	}
}

func TestEjectionSparesTheLastBackendAndEndsByItself(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(3)})
	p.SetHealthy("b0000", false)
	got := fmt.Sprint(p.Eject("b0001", 5*time.Second), p.Eject("b0001", time.Hour), p.Eject("b0002", time.Hour), p.Eject("x", time.Hour))
	if got != "true false false false" {
		t.Fatalf("ejections = %s, want only the first", got)
	}
	for _, step := range []struct {
		wait time.Duration
		want State
	}{{4 * time.Second, StateEjected}, {time.Second, StateSlowStart}, {9 * time.Second, StateSlowStart}, {time.Second, StateUp}} {
		clock.Advance(step.wait)
		p.Tick()
		if got := p.Report().Backends[1].State; got != step.want {
			t.Errorf("after %v it is %s, want %s", clock.Now().Sub(t0), got, step.want)
		}
	}
}

func TestSlowStartReturnsKeysSteadilyAndEachOnce(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(4), SlowStart: 20 * time.Second})
	keys := sequential(4000)
	home := send(p, t0, keys)
	p.SetHealthy("b0000", false)
	p.SetHealthy("b0001", false)
	last := send(p, t0, keys)
	away := moved(home, last)
	p.SetHealthy("b0000", true)
	p.SetHealthy("b0001", true)

	switches := make([]int, len(keys))
	for second := range 23 {
		clock.Set(t0.Add(time.Duration(second) * time.Second))
		p.Tick()
		now := send(p, clock.Now(), keys)
		for i := range keys {
			if now[i] != last[i] {
				switches[i]++
			}
		}
		last = now
		if back, want := 1-moved(home, now)/away, min(float64(second)/20, 1); math.Abs(back-want) > 0.04 {
			t.Errorf("after %d s, %.3f of the keys are back, want %.3f", second, back, want)
		}
	}
	if most := slices.Max(switches); most != 1 || moved(home, last) != 0 {
		t.Errorf("a key switched %d times, and %v of them are not home", most, moved(home, last))
	}
}

func TestSlowStartCanBeTurnedOff(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(2), SlowStart: -1})
	keys := sequential(100)
	home := send(p, t0, keys)
	p.SetHealthy("b0000", false)
	p.SetHealthy("b0000", true)
	if share := moved(home, send(p, t0, keys)); share != 0 {
		t.Errorf("%v of the keys are still away", share)
	}
}

// halfHot returns keys of which every other one is the same.
func halfHot(n int) [][]byte {
	keys := sequential(n)
	for i := 0; i < n; i += 2 {
		keys[i] = []byte("hot")
	}
	return keys
}

func TestLoadCapIsExactAndSpillsDownTheOrder(t *testing.T) {
	backends := weighted(1, 1, 2, 4, 8)
	p, _ := newPool(t, Options{Backends: backends, MaxLoadFactor: 1.25})
	p.SetHealthy("b0004", false) // the others share the cap
	picks, held, total := make([]Pick, 64), map[string]int{}, 0
	holders, r := make([]string, len(picks)), rand.New(rand.NewPCG(1, 1))
	for _, key := range halfHot(5000) {
		slot := r.IntN(len(picks))
		if holders[slot] != "" {
			held[holders[slot]]--
			total--
		}
		total++
		order := p.Explain(key).Order
		want := order[slices.IndexFunc(order, func(name string) bool {
			weight := int(backends[name[4]-'0'].Weight)
			return name != "b0004" && held[name] < (5*total*weight+31)/32 // ⌈1.25·T·w/8⌉
		})]
		p.Pick(&picks[slot], key, t0)
		if m, _ := picks[slot].Next(); m.Name() != want {
			t.Fatalf("with %v in flight, %s went to %s, want %s", held, key, m.Name(), want)
		}
		holders[slot] = want
		held[want]++
	}
	if p.Report().DivertedTotal["load_cap"] == 0 {
		t.Error("no request spilled")
	}
}

func TestLoadCapHoldsUnderConcurrency(t *testing.T) {
	const workers, each, limit = 8, 8, 10 // ⌈1.25 × 64 / 8⌉
	peak := func(factor float64) int64 {
		p, _ := newPool(t, Options{Backends: equalBackends(8), MaxLoadFactor: factor})
		var peak atomic.Int64
		var wg sync.WaitGroup
		for range workers {
			wg.Go(func() {
				picks := make([]Pick, each)
				for i, key := range halfHot(trials(50_000, 4000)) {
					p.Pick(&picks[i%each], key, t0)
					m, ok := picks[i%each].Next()
					if !ok {
						t.Error("a request was refused")
						return
					}
					if n := int64(m.InFlight()); n > limit {
						peak.Store(n)
					}
				}
				// Without a cap, the backend is overloaded once all have run.
				t.Cleanup(func() {
					for i := range picks {
						picks[i].Done()
					}
				})
			})
		}
		wg.Wait()
		return peak.Load()
	}
	if n := peak(1.25); n != 0 {
		t.Errorf("a backend had %d requests in flight, over its cap of %d", n, limit)
	}
	if peak(0) == 0 {
		t.Error("without a cap no backend passed it, so this test proves nothing")
	}
}

func TestLoadCapNeverRefusesARequest(t *testing.T) {
	o := Options{Backends: equalBackends(2)}
	p, _ := newPool(t, o)
	picks := make([]Pick, 41)
	for i, key := range sequential(40) {
		p.Pick(&picks[i], key, t0)
		picks[i].Next()
	}
	o.MaxLoadFactor = 1 // both backends are now far over a cap that counts one request
	reload(t, p, o)
	if got := walk(p, []byte("key"), t0); len(got) != 2 {
		t.Errorf("walked %v, want both backends", got)
	}
	for i := range picks {
		picks[i].Done()
	}
	checkIdle(t, p)
}

func TestUnsentIsTakenBackFromTheWindowThatCountedIt(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(2)})
	var pick Pick
	p.Pick(&pick, keysAt(p, "b0000", 1)[0], t0)
	pick.Next()
	clock.Advance(time.Minute)
	before := p.Report()
	pick.Unsent()
	pick.Unsent()
	pick.Next()
	pick.Done()
	pick.Unsent()
	pick.Done()

	after := p.Report()
	served := func(r Report) string {
		return fmt.Sprint(r.History[0].Backends[0].Served, r.History[0].Backends[1].Served)
	}
	if served(before) != "1 0" || served(after) != "0 1" || after.History[0].Diverted["retry"] != 1 {
		t.Errorf("served %s and then %s, want 1 0 and then 0 1; diverted %v", served(before), served(after), after.History[0].Diverted)
	}
	if after.Backends[0].ServedTotal < before.Backends[0].ServedTotal {
		t.Error("a total fell")
	}
	checkIdle(t, p)
}

func TestKeylessRequestsAreKeysOfTheirOwn(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(4), Risk: 1e-9})
	send(p, t0, make([][]byte, 20_000))
	w := p.Report().Current
	if w.Requests != 20_000 || w.Keyless != 20_000 || w.DistinctKeys != 20_000 || w.F2 != 20_000 || maxOverMean(w) > 1.1 {
		t.Errorf("got %+v", w)
	}
}

func TestPinsHoldAcrossReseedsFailOverAndCountApart(t *testing.T) {
	keys := sequential(200)
	o := Options{Backends: equalBackends(4), Pins: []Pin{{Key: "absent", Backend: "b0004"}}}
	for _, key := range keys[:100] {
		o.Pins = append(o.Pins, Pin{Key: string(key), Backend: "b0002"})
	}
	p, _ := newPool(t, o)
	for range 3 {
		p.Reseed()
		if got := send(p, t0, keys); slices.ContainsFunc(got[:100], func(name string) bool { return name != "b0002" }) {
			t.Fatalf("pinned keys went to %v", got[:100])
		}
	}
	r := p.Report()
	if w := r.Current; w.Requests != 100 || w.Pinned != 100 || w.F2 != 100 || w.Backends[2].Served != 100+w.Backends[2].Hashed ||
		r.Backends[2].PinnedTotal != 300 || r.Pins != 101 {
		t.Errorf("got %+v", r)
	}

	p.SetHealthy("b0002", false)
	if e := p.Explain(keys[0]); !e.Pinned || e.Home != "b0002" || send(p, t0, keys[:1])[0] != e.Order[1] {
		t.Errorf("a pinned key did not fail over: %+v", e)
	}
	if p.Explain([]byte("absent")).Pinned {
		t.Error("a pin to an absent backend applied")
	}
	must(t, p.SetBackends(equalBackends(5)))
	if e := p.Explain([]byte("absent")); !e.Pinned || e.Home != "b0004" {
		t.Errorf("a pin did not apply once its backend came: %+v", e)
	}
}

func TestRequestsDoNotAllocate(t *testing.T) {
	keys := testkit.Zipf(1, 4000, 300, 1)
	cases := []Options{
		{MaxLoadFactor: 1.25, ShowKeys: true, Every: 24 * time.Hour, Rollover: 24 * time.Hour},
		{Placement: Modulo, Pins: []Pin{{Key: "key-1", Backend: "b0001"}}},
		{MaxImbalance: 1.05, Sticky: true},
		{MaxImbalance: 1.05, MaxLoadFactor: 1.25, Pins: []Pin{{Key: "key-1", Backend: "b0001"}}},
	}
	for _, family := range hashfam.Names() {
		cases = append(cases, Options{Family: family})
	}
	for _, o := range cases {
		o.Backends = risingBackends(16)
		p, _ := newPool(t, o)
		p.SetHealthy("b0003", false)
		var pick Pick
		if n := testing.AllocsPerRun(1, func() {
			for _, key := range keys {
				p.Pick(&pick, key, t0)
				pick.Next()
				pick.Unsent()
				pick.Next()
				pick.Done()
				p.Fingerprint(key)
			}
		}); n != 0 {
			t.Errorf("%+v: %v allocations in %d requests", o, n, len(keys))
		}
	}
}

func TestRequestsNeverWaitForALock(t *testing.T) {
	hammer := func(each func(pick *Pick)) int64 {
		return lockWaits(func() {
			var wg sync.WaitGroup
			for range 8 {
				wg.Go(func() {
					var pick Pick
					for range trials(50_000, 4000) {
						each(&pick)
					}
				})
			}
			wg.Wait()
		})
	}
	p, _ := newPool(t, Options{Backends: equalBackends(16), MaxLoadFactor: 1.25})
	key := []byte("hot")
	if waits := hammer(func(pick *Pick) { route(p, pick, key, t0) }); waits != 0 {
		t.Errorf("requests waited for a lock %d times", waits)
	}

	// The same measurement must see a lock that is contended.
	testkit.Eventually(t, "a wait to show in the mutex profile", func() bool {
		return lockWaits(func() {
			var mu sync.Mutex
			var wg sync.WaitGroup
			mu.Lock()
			wg.Go(func() { mu.Lock(); route(p, new(Pick), key, t0); mu.Unlock() })
			time.Sleep(time.Millisecond)
			mu.Unlock()
			wg.Wait()
		}) > 0
	})
}
