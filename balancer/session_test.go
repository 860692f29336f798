package balancer

import (
	"slices"
	"testing"
	"time"
)

// visit makes one request, and returns its backend and the token to send next.
func visit(p *Pool, token string, now time.Time) (backend, next string) {
	var pick Pick
	defer pick.Done()
	p.Resume(&pick, []byte("key"), []byte(token), now)
	if m, ok := pick.Next(); ok {
		backend = m.Name()
	}
	return backend, pick.Token()
}

// The value was worked out from docs/mathematics.md, apart from this package.
func TestTokenIsAFormat(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(1), Sticky: true})
	if _, token := visit(p, "", t0); token != "wkiK73GrWyCY07Urv7Tm3w" {
		t.Errorf("the token of b0000 is %s", token)
	}
}

func TestSessionsOutrankEverythingButDeath(t *testing.T) {
	o := Options{Backends: equalBackends(4), Sticky: true, MaxImbalance: 1.05, MaxLoadFactor: 1.1}
	p, clock := newPool(t, o)
	backend, token := visit(p, "", t0)
	for _, step := range []struct {
		name string
		do   func()
	}{
		{"nothing", func() {}},
		{"a reseed", func() { p.Reseed() }},
		{"a scale-out", func() { must(t, p.SetBackends(equalBackends(9))) }},
		{"a restart", func() { p = newPoolOn(t, clock, o) }},
		{"a pin elsewhere", func() {
			other := slices.DeleteFunc(p.Explain(nil).Order, func(name string) bool { return name == backend })[0]
			o.Pins = []Pin{{Key: "key", Backend: other}}
			reload(t, p, o)
		}},
		{"a slow start", func() { p.SetHealthy(backend, false); p.SetHealthy(backend, true) }},
		{"a drain", func() { must(t, p.SetDraining(backend, true)) }},
	} {
		step.do()
		picks := make([]Pick, 50)
		for i := range picks {
			p.Resume(&picks[i], []byte("key"), []byte(token), t0)
			if m, _ := picks[i].Next(); m.Name() != backend || picks[i].Token() != token || picks[i].Diverted() != NotDiverted || m.InFlight() != i+1 {
				t.Fatalf("after %s, the session on %s went to %s, which holds %d", step.name, backend, m.Name(), m.InFlight())
			}
		}
		for i := range picks {
			picks[i].Done()
		}
	}
	w := p.Report().Current
	if checkServedLimits(t, w); w.Sticky != 150 || w.Requests+w.Pinned != 0 {
		t.Errorf("%d sticky, %d hashed and %d pinned requests, want the 150 counted apart", w.Sticky, w.Requests, w.Pinned)
	}
	if slices.Contains(send(p, t0, sequential(200)), backend) {
		t.Error("a draining backend got a new session")
	}
}

func TestSessionsOfADeadBackendArePlacedAfresh(t *testing.T) {
	for name, kill := range map[string]func(p *Pool, backend string){
		"down":    func(p *Pool, backend string) { p.SetHealthy(backend, false) },
		"ejected": func(p *Pool, backend string) { p.Eject(backend, time.Minute) },
		"forced":  func(p *Pool, backend string) { must(t, p.ForceDrain(backend)) },
		"removed": func(p *Pool, backend string) {
			must(t, p.SetBackends(slices.DeleteFunc(equalBackends(4), func(b Backend) bool { return b.Name == backend })))
		},
	} {
		p, _ := newPool(t, Options{Backends: equalBackends(4), Sticky: true})
		backend, token := visit(p, "", t0)
		kill(p, backend)
		if next, fresh := visit(p, token, t0); p.Honours([]byte(token)) || next == backend || !p.Honours([]byte(fresh)) {
			t.Errorf("%s: the session went from %s to %s with the token %q", name, backend, next, fresh)
		}
	}
}

func TestRetryOfASessionTakesAnotherToken(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(4), Sticky: true, MaxImbalance: 1.05})
	backend, token := visit(p, "", t0)
	var pick Pick
	p.Resume(&pick, []byte("other"), []byte(token), t0)
	pick.Next()
	m, _ := pick.Next()
	if got, _ := visit(p, pick.Token(), t0); m.Name() == backend || got != m.Name() {
		t.Errorf("the retry went from %s to %s, and its token leads to %s", backend, m.Name(), got)
	}
}

func TestForeignTokensAreIgnored(t *testing.T) {
	o := Options{Backends: equalBackends(1), Sticky: true}
	tokenOf := func(name string, secret []byte, sticky bool) string {
		p, _ := newPool(t, Options{Name: name, Secret: secret, Backends: o.Backends, Sticky: sticky})
		_, token := visit(p, "", t0)
		return token
	}
	p, _ := newPool(t, o)
	own := tokenOf("web", nil, true)
	for _, token := range []string{
		tokenOf("api", nil, true), tokenOf("web", []byte("another secret, as long"), true), tokenOf("web", nil, false),
		"b0000", own[1:], own + "=", own[:21] + string(own[21]+1),
	} {
		if _, next := visit(p, token, t0); next != own || p.Report().Current.Sticky != 0 {
			t.Fatalf("the token %q was honoured", token)
		}
	}
}

func TestIdleTimeRunsFromTheLastRequest(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(1), Sticky: true})
	idleAfter := func(d time.Duration) float64 {
		p.Tick()
		clock.Advance(d)
		return p.Report().Backends[0].IdleSeconds
	}
	var pick Pick
	got := []float64{idleAfter(7 * time.Second)}
	visit(p, "", clock.Now())
	got = append(got, idleAfter(3*time.Second))
	p.Pick(&pick, nil, clock.Now())
	pick.Next()
	got = append(got, idleAfter(time.Minute))
	pick.Done()
	if got, want := append(got, idleAfter(time.Second)), []float64{7, 3, 0, 1}; !slices.Equal(got, want) {
		t.Errorf("idle for %v seconds, want %v", got, want)
	}
}

func TestResumeOnKeepsToABackendWhileItLives(t *testing.T) {
	p, _ := newPool(t, Options{Backends: equalBackends(4), MaxImbalance: 1.05, MaxLoadFactor: 1.1})
	backend := p.Explain([]byte("key")).Order[3]
	resume := func(pick *Pick) string {
		p.ResumeOn(pick, []byte("key"), backend, t0)
		m, _ := pick.Next()
		return m.Name()
	}
	picks := make([]Pick, 100)
	for i := range picks {
		if got := resume(&picks[i]); got != backend {
			t.Fatalf("request %d went to %s, want %s", i, got, backend)
		}
	}
	p.SetHealthy(backend, false)
	if resume(new(Pick)) == backend {
		t.Errorf("a request went to %s, which is down", backend)
	}
}
