package balancer

import (
	"slices"
	"strings"
	"testing"
	"time"
)

type address string

func (a address) String() string { return string(a) }

// listed makes backends of names. One that starts with "z" is a backup, and what
// follows an "@" is an address.
func listed(names string) (backends []Backend) {
	for word := range strings.FieldsSeq(names) {
		name, at, _ := strings.Cut(word, "@")
		backends = append(backends, Backend{Name: name, Target: address(at), Standby: strings.Count(name[:1], "z")})
	}
	return backends
}

func wantStates(t *testing.T, p *Pool, want string) {
	t.Helper()
	var got []string
	report := p.Report()
	for _, b := range report.Backends {
		got = append(got, string(b.State))
	}
	if strings.Join(got, " ") != want {
		t.Errorf("the states are %v, want %s", got, want)
	}
	if !strings.Contains(want, "down") && report.Status != StatusOK {
		t.Errorf("with the states %s: %v", want, report.Findings)
	}
}

func sentTo(p *Pool, now time.Time, name string) int {
	return len(slices.DeleteFunc(send(p, now, sequential(3000)), func(got string) bool { return got != name }))
}

func TestJoin_WaitsForAProbeAndThenRamps(t *testing.T) {
	for name, c := range map[string]struct {
		before string
		join   func(*Pool) error
	}{
		"added":     {"a b", func(p *Pool) error { return p.SetBackends(listed("a b c")) }},
		"moved":     {"a b c@old", func(p *Pool) error { return p.SetBackends(listed("a b c@new")) }},
		"undrained": {"a b c", func(p *Pool) error { must(t, p.SetDraining("c", true)); return p.SetDraining("c", false) }},
	} {
		for _, probed := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				p, clock := newPool(t, Options{Backends: listed(c.before), SlowStart: 20 * time.Second, MaxImbalance: 1.05})
				if probed {
					p.SetProber(func(string) {})
				}
				must(t, c.join(p))
				if name == "moved" && !probed {
					wantStates(t, p, "up up up")
					return
				}
				if probed {
					clock.Advance(30 * time.Second)
					p.Tick()
					if n := sentTo(p, clock.Now(), "c"); n > 0 || p.Report().DivertedTotal["joining"] == 0 {
						t.Errorf("before its probe it got %d, and the diversions are %v", n, p.Report().DivertedTotal)
					}
					wantStates(t, p, "up up joining")
					p.SetHealthy("c", true)
				}
				clock.Advance(5 * time.Second)
				if n := sentTo(p, clock.Now(), "c"); n < 150 || n > 350 {
					t.Errorf("a quarter into its slow start it got %d of its 1,000", n)
				}
				wantStates(t, p, "up up slow_start")
				clock.Advance(15 * time.Second)
				wantStates(t, p, "up up up")
			})
		}
	}
}

func TestJoin_APoolThatIsAllNewServesAndHasNoRamp(t *testing.T) {
	for _, before := range []string{"", "x y", "a@old b@old"} {
		p, _ := newPool(t, Options{Backends: listed(before), MaxLoadFactor: 1.25})
		p.SetProber(func(string) {})
		must(t, p.SetBackends(listed("a b")))
		if a, b := sentTo(p, t0, "a"), sentTo(p, t0, "b"); a+b != 3000 || min(a, b) < 1300 {
			t.Errorf("after %q, a got %d and b %d", before, a, b)
		}
		wantStates(t, p, "joining joining")
		p.SetHealthy("a", true)
		p.SetHealthy("b", true)
		wantStates(t, p, "up up")
	}
}

func TestJoin_ABackupServesMeanwhile(t *testing.T) {
	p, _ := newPool(t, Options{Backends: listed("x z")})
	p.SetProber(func(string) {})
	must(t, p.SetBackends(listed("a z")))
	if n := sentTo(p, t0, "z"); n != 3000 {
		t.Errorf("the backup got %d", n)
	}
	p.SetHealthy("a", false)
	wantStates(t, p, "down up")
}

func TestJoin_EndsWithTheProber(t *testing.T) {
	p, _ := newPool(t, Options{Backends: listed("a b")})
	var asked []string
	p.SetProber(func(name string) { asked = append(asked, name, string(p.Report().Backends[1].State)) })
	must(t, p.SetDraining("a", false)) // which was not draining
	must(t, p.SetDraining("b", true))
	must(t, p.SetDraining("b", false))
	if !slices.Equal(asked, []string{"b", "joining"}) {
		t.Errorf("the prober saw %v", asked)
	}
	p.SetProber(nil)
	wantStates(t, p, "up slow_start")
}

func TestJoin_SessionsStayUnlessTheDrainEndedThem(t *testing.T) {
	p, _ := newPool(t, Options{Backends: listed("a b"), Sticky: true})
	p.SetProber(func(string) {})
	token := []byte(p.state.Load().sessions.tokens[0])
	must(t, p.SetDraining("a", true))
	must(t, p.SetDraining("a", false))
	if !p.Honours(token) {
		t.Error("an undo ended the sessions that the drain had kept")
	}
	must(t, p.ForceDrain("a"))
	must(t, p.SetDraining("a", false))
	if p.Honours(token) {
		t.Error("sessions returned before the probe")
	}
	p.SetHealthy("a", true)
	if !p.Honours(token) {
		t.Error("the backend keeps no sessions after its probe")
	}
	p.SetHealthy("a", false)
	p.Rejoin("a", true)
	if p.Honours(token) {
		t.Error("sessions returned to a backend whose last probe failed")
	}
}

func TestJoin_DoesNotUseUpTheLimitOnEjections(t *testing.T) {
	p, _ := newPool(t, Options{Backends: listed("a b")})
	p.SetProber(func(string) {})
	must(t, p.SetBackends(listed("a b c d e")))
	if ejected, _ := p.EjectWithin("a", time.Minute, 0.5); !ejected {
		t.Error("a was spared")
	}
}

// A slow start begins with all of the newcomers' keys on the backends that stay.
func TestJoin_HasNoRampUnlessHalfOfThePoolStays(t *testing.T) {
	for _, c := range []struct{ before, after, states string }{
		{"a w x y", "a b c d", "up up up up"},
		{"a b c@old d@old", "a b@new c@new d@new", "up up up up"},
		{"a b x y", "a b c d", "up up slow_start slow_start"},
		{"a", "a b c d", "up slow_start slow_start slow_start"},
		{"a z1 z2", "a b", "up slow_start"},
	} {
		p, _ := newPool(t, Options{Backends: listed(c.before)})
		p.SetProber(func(string) {})
		must(t, p.SetBackends(listed(c.after)))
		for _, m := range p.Members() {
			p.SetHealthy(m.Name(), true)
		}
		wantStates(t, p, c.states)
		if n := sentTo(p, t0, "a"); strings.Count(c.states, "up") == 4 && n > 900 {
			t.Errorf("from %q to %q, a got %d of 3,000", c.before, c.after, n)
		}
	}
}
