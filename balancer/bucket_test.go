package balancer

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"kwise/internal/testkit"
)

// auditor keeps its own account of the limit, from the definitions in the manual.
type auditor struct {
	*Pool
	t        *testing.T
	clock    *testkit.Clock
	options  Options
	accounts map[string]*account
}

type account struct {
	out      bool
	awaiting int

	// Attempts less c·μ, since the start and at its lowest so far. The difference
	// is the most that any interval which ends now has gone over c·μ.
	excess, least float64
}

// audited is a request that the auditor follows.
type audited struct {
	Pick
	backends []Backend // the pool's, when it began
	accounts map[string]*account
	tried    []string
	held     *account // that has yet to answer it
}

func newAuditor(t *testing.T, o Options) *auditor {
	o.SlowStart = -1
	p, clock := newPool(t, o)
	a := &auditor{Pool: p, t: t, clock: clock}
	a.adopt(o)
	return a
}

func (a *auditor) adopt(o Options) {
	a.options = named(o).WithDefaults()
	accounts := map[string]*account{}
	for _, b := range o.Backends {
		if accounts[b.Name] = a.accounts[b.Name]; accounts[b.Name] == nil {
			accounts[b.Name] = new(account)
		}
	}
	a.accounts = accounts
}

func (a *auditor) setOut(i int, out bool) {
	name := a.options.Backends[i].Name
	a.accounts[name].out = out
	if name[len(name)-1]%2 == 0 {
		a.SetHealthy(name, !out)
	} else {
		must(a.t, a.SetDraining(name, out))
	}
}

func (a *auditor) begin(key []byte) *audited {
	w := &audited{backends: a.options.Backends, accounts: a.accounts}
	a.Pick(&w.Pick, key, a.clock.Now())
	return w
}

func (w *audited) forget() {
	if w.held != nil {
		w.held.awaiting--
		w.held = nil
	}
}

func (w *audited) end() {
	w.forget()
	w.Done()
}

// usable returns the weights of the backends that the request's next attempt can use.
func (a *auditor) usable(w *audited) map[string]float64 {
	weights := map[string]float64{}
	var weight, awaiting float64
	for _, b := range w.backends {
		if own := w.accounts[b.Name]; own == a.accounts[b.Name] && !own.out && !slices.Contains(w.tried, b.Name) {
			weights[b.Name] = cmp.Or(b.Weight, 1)
			weight, awaiting = weight+weights[b.Name], awaiting+float64(own.awaiting)
		}
	}
	for name, own := range weights {
		n := float64(w.accounts[name].awaiting)
		if own < weight && n >= 8+2*own*(awaiting-n)/(weight-own) {
			delete(weights, name)
		}
	}
	return weights
}

// attempt makes the request's next attempt, if it can use any backend, and checks the limit.
func (a *auditor) attempt(w *audited) {
	w.forget()
	usable, total := a.usable(w), 0.0
	if len(usable) == 0 {
		w.Done()
		w.backends = nil
		return
	}
	m, ok := w.Next()
	if !ok || usable[m.Name()] == 0 {
		a.t.Fatalf("got %v, %v; usable: %v", m, ok, usable)
	}
	for _, weight := range usable {
		total += weight
	}
	for name, weight := range usable {
		own := w.accounts[name]
		own.least = min(own.least, own.excess)
		own.excess -= a.options.MaxImbalance * weight / total
	}
	w.held, w.tried = w.accounts[m.Name()], append(w.tried, m.Name())
	w.held.awaiting++
	w.held.excess++
	if over := w.held.excess - w.held.least; over >= float64(a.options.ImbalanceBurst+1) {
		a.t.Fatalf("%s has been sent %.2f more than c·μ in an interval", m.Name(), over)
	}
}

func (a *auditor) request(key []byte) {
	w := a.begin(key)
	a.attempt(w)
	w.end()
}

func (a *auditor) checkReport() {
	r := a.Report()
	for _, w := range append(r.History, r.Current) {
		checkServedLimits(a.t, w)
	}
}

// upset makes one random change to the pool.
func (a *auditor) upset(r *rand.Rand, all []Backend) {
	switch o := a.options; r.IntN(12) {
	case 0:
		a.Reseed()
	case 1:
		a.clock.Advance(o.Window)
	case 2:
		o.Backends = slices.Clone(all)
		i := r.IntN(len(all))
		if o.Backends[i].Weight = float64(1 + r.IntN(4)); r.IntN(2) == 0 {
			o.Backends = slices.Delete(o.Backends, i, i+1)
		}
		o.Window = time.Duration(1+r.IntN(60)) * time.Second
		reload(a.t, a.Pool, o)
		a.adopt(o)
	default:
		a.setOut(r.IntN(len(o.Backends)), r.IntN(3) == 0)
	}
}

// Up to 40 requests are in flight, some for long enough to jam their backends and to
// be retried in a later window.
func TestImbalanceLimitHoldsOverEveryInterval(t *testing.T) {
	for name, o := range map[string]Options{
		"two":            {Backends: equalBackends(2), MaxImbalance: 1.05},
		"exact":          {Backends: equalBackends(5), MaxImbalance: 1, ImbalanceBurst: 8},
		"many":           {Backends: equalBackends(40), MaxImbalance: 1.01, ImbalanceBurst: 8},
		"weighted":       {Backends: weighted(0.001, 30, 1, 2, 2, 100, 0.5), MaxImbalance: 1.05},
		"many, weighted": {Backends: append(weighted(slices.Repeat([]float64{0.01, 0.1, 1}, 10)...), Backend{Name: "z0", Weight: 50}), MaxImbalance: 1, ImbalanceBurst: 8},
		"modulo":         {Backends: risingBackends(6), MaxImbalance: 1.25, Placement: Modulo},
	} {
		for stream, keys := range hostileStreams(newAuditor(t, o).Pool, trials(2000, 400)) {
			for _, upsetEvery := range []int{math.MaxInt, 300, 3} {
				t.Run(fmt.Sprint(name, "/", stream, "/", upsetEvery), func(t *testing.T) {
					a, r := newAuditor(t, o), rand.New(rand.NewPCG(1, uint64(upsetEvery)))
					var open []*audited
					for _, key := range keys {
						w := a.begin(key)
						a.attempt(w)
						if r.IntN(2) == 0 && !slices.Contains(w.tried, "b0001") {
							w.end()
						} else {
							open = append(open, w)
						}
						if len(open) > 40 {
							i := r.IntN(len(open))
							open[i].end()
							open = slices.Delete(open, i, i+1)
						}
						if r.IntN(upsetEvery) == 0 {
							a.upset(r, o.Backends)
							if len(open) > 0 {
								a.attempt(open[r.IntN(len(open))])
							}
						}
					}
					a.checkReport()
				})
			}
		}
	}
}

// Keys with one home fill it to the brim, and then the emptiest backends leave.
func TestImbalanceLimitHoldsWhenThoseWithRoomLeave(t *testing.T) {
	a := newAuditor(t, Options{Backends: equalBackends(64), MaxImbalance: 1.05, ImbalanceBurst: 8})
	for _, key := range keysAt(a.Pool, "b0000", 500) {
		a.request(key)
	}
	for left := 64; left > 1; left-- {
		emptiest, least := -1, math.Inf(1)
		for i, b := range a.options.Backends {
			if own := a.accounts[b.Name]; !own.out && own.excess < least {
				emptiest, least = i, own.excess
			}
		}
		a.setOut(emptiest, true)
		a.request(nil)
	}
	a.checkReport()
}

func TestServedLimitIsTheShareAndTheBurst(t *testing.T) {
	p, clock := newPool(t, Options{Backends: weighted(1, 3), MaxImbalance: 1.5, ImbalanceBurst: 8})
	for _, n := range []int{1001, 101} {
		clock.Advance(time.Minute)
		send(p, clock.Now(), sequential(n))
	}
	r := p.Report()
	last, open := r.History[len(r.History)-1].Backends, r.Current.Backends
	got := []uint64{last[0].ServedLimit, last[1].ServedLimit, open[0].ServedLimit, open[1].ServedLimit}
	if want := []uint64{376 + 8, 1127 + 8, 38 + 8, 114 + 8}; !slices.Equal(got, want) || r.ImbalanceBurst != 8 {
		t.Errorf("limits of %v with a burst of %d, want %v", got, r.ImbalanceBurst, want)
	}
}

// The clients note each attempt a moment after it is made, so the order of the notes
// can differ from the true one by an attempt of each other client, at either end of an
// interval. Each holds one request at most, which is too few to jam a backend.
func TestImbalanceLimitHoldsUnderConcurrency(t *testing.T) {
	const k, clients, factor, burst = 8, 8, 1.05, 8
	p, clock := newPool(t, Options{Backends: equalBackends(k), MaxImbalance: factor, ImbalanceBurst: burst})
	var mu sync.Mutex
	var sent []string
	var wg sync.WaitGroup
	for c := range clients {
		wg.Go(func() {
			for i, key := range testkit.Zipf(uint64(c), trials(10_000, 1000), 50, 1.5) {
				name := send(p, clock.Now(), [][]byte{key})[0]
				mu.Lock()
				sent = append(sent, name)
				mu.Unlock()
				if i%500 == c {
					p.Reseed()
					checkServedLimits(t, p.Report().Current)
				}
			}
		})
	}
	wg.Wait()
	for _, b := range equalBackends(k) {
		var excess, least float64
		for _, name := range sent {
			least = min(least, excess)
			if excess -= factor / k; name == b.Name {
				excess++
			}
			if excess-least > burst+1+2*clients {
				t.Fatalf("%s was sent %.1f more than c·μ in an interval", b.Name, excess-least)
			}
		}
	}
}

func TestASmallerBurstHoldsFromItsReload(t *testing.T) {
	o := Options{Backends: equalBackends(4), MaxImbalance: 1, ImbalanceBurst: 1000}
	a := newAuditor(t, o)
	keys := keysAt(a.Pool, "b0000", 4000)
	for _, key := range keys[:3000] {
		a.request(key)
	}
	o.ImbalanceBurst, o.SlowStart, a.accounts = 4, -1, nil
	reload(t, a.Pool, o)
	a.adopt(o)
	for _, key := range keys[3000:] {
		a.request(key)
	}
	if b := a.Report().Current.Backends[0]; b.ServedLimit != 250+4 || b.Served < 240 {
		t.Errorf("served %d of %d, want about 250 of 254", b.Served, b.ServedLimit)
	}
}

func TestImbalanceLimitAllocatesNothing(t *testing.T) {
	if raceEnabled {
		t.Skip("the race detector allocates")
	}
	for _, loadFactor := range []float64{0, 1.25} {
		p, _ := newPool(t, Options{Backends: risingBackends(8), MaxImbalance: 1.05, MaxLoadFactor: loadFactor})
		picks, keys := make([]Pick, 20), testkit.Zipf(1, 2000, 50, 1.5)
		round := func() {
			for i, key := range keys {
				pick := &picks[i%len(picks)]
				p.Pick(pick, key, t0)
				if pick.Next(); i%10 == 0 {
					pick.Next()
				}
			}
		}
		round()
		if n := testing.AllocsPerRun(5, round); n != 0 {
			t.Errorf("with a load factor of %v, %d requests allocate %v times", loadFactor, len(keys), n)
		}
	}
}

func TestServedLimitCoversAttemptsAfterThoseOfALaterWindow(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(2), MaxImbalance: 1.05, ImbalanceBurst: 8})
	late := make([]Pick, 100)
	for i, key := range sequential(len(late)) {
		p.Pick(&late[i], key, t0)
	}
	clock.Advance(time.Minute)
	send(p, clock.Now(), sequential(1))
	for i := range late {
		late[i].Next()
		late[i].Done()
	}
	w := lastClosed(t, p)
	if served := w.Backends[0].Served + w.Backends[1].Served; served != 100 {
		t.Errorf("their own window has %d of them", served)
	}
	checkServedLimits(t, w)
}
