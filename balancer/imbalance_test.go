package balancer

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/stats"
)

// hostileStreams returns streams of n keys that hashing alone spreads badly.
func hostileStreams(p *Pool, n int) map[string][][]byte {
	var changing [][]byte
	for i, key := range sequential(n) {
		if i%3 > 0 {
			key = fmt.Append(nil, "hot-", i/(n/7))
		}
		changing = append(changing, key)
	}
	return map[string][][]byte{
		"one key":          slices.Repeat(sequential(1), n),
		"against the seed": slices.Repeat(keysAt(p, "b0001", n/20), 20),
		"changing hot key": changing,
		"zipf":             testkit.Zipf(1, n, 2000, 1.1),
		"keyless":          make([][]byte, n),
	}
}

// Leaving only two backends up at a time, always two that are as far over their
// shares as each other, pushes one of them further at every step. No rule can
// refuse that, so such requests are counted apart.
func TestRequestsWithNowhereToGoAreServedAndCountedApart(t *testing.T) {
	const k = 48
	p, _ := newPool(t, Options{Backends: equalBackends(k), MaxImbalance: 1, ImbalanceBurst: 8, SlowStart: -1})
	over, names := map[string]float64{}, p.Explain(nil).Order
	for _, name := range names {
		p.SetHealthy(name, false)
	}
	for highest := 0.0; highest < 8+3; {
		slices.SortFunc(names, func(a, b string) int { return int(2 * (over[b] - over[a])) })
		i := 0
		for i < k-2 && over[names[i]] != over[names[i+1]] {
			i++
		}
		if over[names[i]] != over[names[i+1]] {
			t.Fatalf("no two backends are level at %v over their shares", highest)
		}
		for _, name := range names[i : i+2] {
			p.SetHealthy(name, true)
			over[name] -= 0.5
		}
		got := send(p, t0, sequential(1))[0]
		if over[got]++; got == "" {
			t.Fatal("a request was refused")
		}
		highest = max(highest, over[got])
		for _, name := range names[i : i+2] {
			p.SetHealthy(name, false)
		}
	}
	checkServedLimits(t, p.Report().Current)
}

func checkServedLimits(t *testing.T, w stats.Window) {
	t.Helper()
	for _, b := range w.Backends {
		if b.Served > b.ServedLimit {
			t.Errorf("%s served %d, past its limit of %d", b.Name, b.Served, b.ServedLimit)
		}
	}
}

// Requests race with changes of health, reseeds and the ends of windows.
func TestImbalanceLimitHoldsWhileThePoolChanges(t *testing.T) {
	p, clock := newPool(t, Options{Backends: risingBackends(8), MaxImbalance: 1.05, Rollover: time.Minute, SlowStart: 20 * time.Second})
	var wg sync.WaitGroup
	for c := range 8 {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(2, uint64(c)))
			for keys := range slices.Chunk(testkit.Zipf(uint64(c), trials(4000, 800), 50, 1.5), 100) {
				if slices.Contains(send(p, clock.Now(), keys), "") {
					t.Error("a request was refused")
				}
				p.SetHealthy(fmt.Sprintf("b%04d", 1+r.IntN(7)), r.IntN(3) > 0)
				if clock.Advance(time.Second); r.IntN(50) == 0 {
					p.Reseed()
				}
				p.Tick()
			}
		})
	}
	wg.Wait()
	r := p.Report()
	for _, w := range append(r.History, r.Current) {
		checkServedLimits(t, w)
		const late = 8 // one attempt of each client may be made in the window after its own
		var limits, served uint64
		for _, b := range w.Backends {
			limits, served = limits+b.ServedLimit, served+b.Served
		}
		if served != w.Requests || float64(limits) > 1.05*float64(served+late)+8*(ImbalanceSlack+1)+late {
			t.Errorf("%d requests, %d served, and limits that add up to %d", w.Requests, served, limits)
		}
	}
}

func TestBackendThatReturnsIsNotFlooded(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(4), MaxImbalance: 1.05, Window: time.Hour})
	p.SetHealthy("b0000", false)
	keys := sequential(40_000)
	send(p, t0, keys[:20_000])
	p.SetHealthy("b0000", true)
	clock.Advance(time.Second) // a tenth of its slow start
	send(p, clock.Now(), keys[20_000:30_000])
	warming := p.Report().Current.Backends[0]
	clock.Advance(time.Minute)
	send(p, clock.Now(), slices.Repeat(keysAt(p, "b0000", 1), 10_000))
	if after := p.Report().Current.Backends[0]; warming.Served < 200 || warming.ServedLimit > 325 || after.Served > 2950 {
		t.Errorf("served %d of %d in slow start, and then %d; want about 250, and 2,500 more", warming.Served, warming.ServedLimit, after.Served)
	}
}

// extraMisses returns the share of requests that were their key's first on a
// backend, other than its first of all.
func extraMisses(keys [][]byte, backends []string) float64 {
	pairs := map[[2]string]bool{}
	for i, key := range keys {
		pairs[[2]string{string(key), backends[i]}] = true
	}
	return float64(len(pairs)-len(summarise(keys).keys)) / float64(len(keys))
}

func TestMovingHotKeysFirstCostsFewMisses(t *testing.T) {
	for _, c := range []struct {
		source
		backends        int
		balance, misses float64
	}{
		{shop, 8, 1.055, 0.004}, {shop, 64, 1.075, 0.007}, {blog, 8, 1.07, 0.008}, {blog, 64, 1.17, 0.03},
		{shopTwin, 8, 1.055, 0.004}, {shopTwin, 64, 1.075, 0.007}, {blogTwin, 8, 1.07, 0.008}, {blogTwin, 64, 1.17, 0.03},
	} {
		t.Run(fmt.Sprint(c.name, "/", c.backends), func(t *testing.T) {
			keys, r := c.small(t), rand.New(rand.NewPCG(3, 4))
			var balance, misses float64
			for range trials(5, 1) {
				p, _ := newPool(t, Options{Backends: equalBackends(c.backends), MaxImbalance: 1.05, Secret: randomSecret(r)})
				misses = max(misses, extraMisses(keys, send(p, t0, keys)))
				for _, b := range p.Report().Current.Backends {
					balance = max(balance, float64(b.Served)/b.Expected)
				}
			}
			t.Logf("at worst %.3f times the mean, and %.2f%% extra misses", balance, 100*misses)
			if balance > c.balance || misses > c.misses {
				t.Errorf("want at most %v and %v%%", c.balance, 100*c.misses)
			}
		})
	}
}

func TestMovedRequestsFollowTheKeysOrder(t *testing.T) {
	for name, prepare := range map[string]func(p *Pool){
		"alike":    func(*Pool) {},
		"one down": func(p *Pool) { p.SetHealthy("b0002", false) },
		"weighted": func(p *Pool) { must(t, p.SetBackends(risingBackends(11))) },
	} {
		for _, key := range sequential(20) {
			p, _ := newPool(t, Options{Backends: equalBackends(11), MaxImbalance: 1.05, ImbalanceBurst: 4, SlowStart: -1})
			prepare(p)
			var reached []string
			for _, backend := range send(p, t0, slices.Repeat([][]byte{key}, 200)) {
				if !slices.Contains(reached, backend) {
					reached = append(reached, backend)
				}
			}
			order := slices.DeleteFunc(p.Explain(key).Order, func(b string) bool { return name == "one down" && b == "b0002" })
			if !slices.Equal(reached, order) {
				t.Errorf("%s: key %s reached %v, and its order is %v", name, key, reached, order)
			}
		}
	}
}

func TestDistinctKeysAreSeldomDiverted(t *testing.T) {
	for _, k := range []int{2, 8, 64} {
		p, _ := newPool(t, Options{Backends: equalBackends(k), MaxImbalance: 1.05})
		send(p, t0, sequential(1000*k))
		w := p.Report().Current
		share := float64(w.Diverted["imbalance"]) / float64(w.Requests)
		if t.Logf("%d backends: %.2f%% diverted", k, 100*share); share >= 0.02 {
			t.Error("want under 2%")
		}
	}
}

func TestAQuietBackendSavesUpNoRoom(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(8), MaxImbalance: 1.05})
	hot := keysAt(p, "b0000", 1)
	send(p, t0, slices.DeleteFunc(sequential(8000), func(key []byte) bool { return p.Explain(key).Home == "b0000" }))
	before := p.Report().Current.Backends[0].Served
	send(p, t0, slices.Repeat(hot, 800))
	if got := p.Report().Current.Backends[0].Served - before; got > 105+ImbalanceSlack {
		t.Errorf("it was sent %d of 800", got)
	}
}

func TestStatisticsSettingsDoNotSteerRouting(t *testing.T) {
	keys := testkit.Zipf(1, 5000, 300, 1.2)
	route := func(o Options) (to []string) {
		o.Backends, o.MaxImbalance = risingBackends(8), 1.05
		p, clock := newPool(t, o)
		for part := range slices.Chunk(keys, 50) {
			to = append(to, send(p, clock.Now(), part)...)
			clock.Advance(time.Second)
			p.Tick()
			p.Explain(part[0])
		}
		return to
	}
	long := route(Options{Window: 24 * time.Hour})
	if short := route(Options{Window: time.Second, History: 1, Risk: 0.3, ShowKeys: true}); !slices.Equal(long, short) {
		t.Errorf("%.1f%% of the requests went elsewhere", 100*moved(long, short))
	}
}

func TestHeatOutlastsWindowsAndReseeds(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(8), MaxImbalance: 1.05})
	hot := sequential(1)
	send(p, t0, slices.Repeat(hot, 1000))
	p.Reseed()
	// A new key would be left at home 31 times.
	if got := send(p, t0, slices.Repeat(hot, 4)); len(slices.Compact(got)) == 1 {
		t.Errorf("a key that is known to be hot went to %v", got)
	}
}

func TestPinsAreNotMovedUntilTheyFailOver(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(4), MaxImbalance: 1.05, Pins: []Pin{{Key: "0", Backend: "b0002"}}})
	pinned := slices.Repeat(sequential(1), 900)
	if got := slices.Compact(send(p, t0, pinned)); !slices.Equal(got, []string{"b0002"}) || p.Explain(pinned[0]).Backend != "b0002" {
		t.Errorf("a pinned key went to %v", got)
	}
	p.SetHealthy("b0002", false)
	send(p, t0, pinned)
	w := p.Report().Current
	checkServedLimits(t, w)
	if got := []uint64{w.Backends[0].ServedLimit, w.Backends[2].ServedLimit, w.Diverted["down"]}; !slices.Equal(got, []uint64{315 + 32, 900 + 32, 900}) {
		t.Errorf("limits of another backend and of the pin's, and diversions: %v", got)
	}
}

func TestLoadCapHoldsBesideTheImbalanceLimit(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(4), MaxImbalance: 1.05, MaxLoadFactor: 1.25})
	picks := make([]Pick, 200)
	for i := range picks {
		p.Pick(&picks[i], []byte("hot"), t0)
		if m, _ := picks[i].Next(); float64(m.InFlight()) > math.Ceil(1.25*float64(i+1)/4) {
			t.Fatalf("%s holds %d of %d", m.Name(), m.InFlight(), i+1)
		}
	}
	if w := p.Report().Current; w.Diverted["load_cap"] == 0 {
		t.Errorf("diverted %v", w.Diverted)
	}
}

func TestReplicasKeepTheLimitInSumAndNameTheSpreadKeys(t *testing.T) {
	o, keys := Options{Backends: equalBackends(8), MaxImbalance: 1.05, ShowKeys: true}, testkit.Zipf(1, 9000, 500, 1.2)
	hottest := slices.MaxFunc(summarise(keys).keys, func(a, b stats.KeyCount) int { return busiestFirst(b, a) }).Key
	var replicas []stats.Replica
	var home string
	moved := map[string]uint64{}
	for r, part := range [][][]byte{keys[:1000], keys[1000:4000], keys[4000:]} {
		p, _ := newPool(t, o)
		home = p.Explain(hottest).Home
		for i, name := range send(p, t0, part) {
			if string(part[i]) == string(hottest) && name != home {
				moved[name]++
			}
		}
		replicas = append(replicas, overTheWire(t, fmt.Sprint(r), p))
	}
	fleet, err := stats.Merge(replicas)
	must(t, err)
	w := fleet.Current
	checkServedLimits(t, w)
	if limit := w.Backends[0].ServedLimit; w.MaxImbalance != 1.05 || limit != 132+394+657+3*32 {
		t.Errorf("a limit of %d at %v", limit, w.MaxImbalance)
	}
	top := w.Spread[0]
	if top.Key != string(hottest) || top.Home != home || top.Fingerprint != w.HotKeys[0].Fingerprint || len(top.To) != len(moved) ||
		slices.ContainsFunc(top.To, func(m stats.Move) bool { return m.Requests != moved[m.Backend] }) {
		t.Errorf("got %+v, want %s moved to %v", top, hottest, moved)
	}

	o.MaxImbalance = 0
	without, _ := newPool(t, o)
	fleet, err = stats.Merge(append(replicas, overTheWire(t, "without", without)))
	if w := fleet.Current; err != nil || w.MaxImbalance != 0 || w.Backends[0].ServedLimit != 0 {
		t.Errorf("with a replica that has no limit, the fleet has one of %d (%v)", w.Backends[0].ServedLimit, err)
	}
}

func TestExplainForeseesTheImbalanceLimit(t *testing.T) {
	p, _ := newPool(t, Options{Backends: risingBackends(8), MaxImbalance: 1.05})
	var pick Pick
	for i, key := range testkit.Zipf(1, 600, 30, 1.3) {
		if i == 400 {
			p.SetHealthy("b0007", false)
		}
		e := p.Explain(key)
		p.Pick(&pick, key, t0)
		if m, _ := pick.Next(); m.Name() != e.Backend || pick.Diverted().String() != e.Cause {
			t.Fatalf("request %d went to %s (%s), and was explained as %+v", i, m.Name(), pick.Diverted(), e)
		}
		if pick.Diverted() == DivertedImbalance && len(p.Explain(key).Moved) == 0 {
			t.Fatalf("request %d was moved, which its explanation does not say", i)
		}
	}
}

func TestReloadOfTheImbalanceLimitCutsTheWindowAndHidesKeys(t *testing.T) {
	o, hot := Options{Backends: equalBackends(4), ShowKeys: true}, slices.Repeat([][]byte{[]byte("private")}, 100)
	p, clock := newPool(t, o)
	send(p, t0, hot)
	o.MaxImbalance = 1.1
	reload(t, p, o)
	send(p, clock.Now(), hot)
	if w := p.Report().Current; lastClosed(t, p).MaxImbalance != 0 || w.Requests != 100 || w.Spread[0].Key != "private" {
		t.Errorf("got %+v", w)
	}
	o.ShowKeys = false
	reload(t, p, o)
	send(p, clock.Now(), hot)
	if r := p.Report(); lastClosed(t, p).Spread[0].Key != "" || r.Current.Spread[0].Key != "" {
		t.Errorf("a key is still shown: %+v", r)
	}
}
