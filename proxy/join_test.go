package proxy_test

import (
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

// withRareProbes leaves only the probes that a start or a join sends.
var withRareProbes = withPool(func(p *proxy.Pool) {
	p.Health = proxy.Health{Probe: proxy.ProbeHTTP, Interval: time.Hour, Timeout: patience, Rise: 5, Fall: 5}
	p.Balancer.SlowStart = time.Hour
})

func TestJoin_AnAddedBackendWaitsForItsFirstPass(t *testing.T) {
	t.Parallel()
	p, _ := startPool(t, 1, withRareProbes)
	added := newRawBackend(t)
	p.reload(withBackends(added.addr))
	probe, key := added.accept(), p.keyFor("b1")
	equal(t, "state", p.member("b1").State, balancer.StateJoining)
	equal(t, "status", p.Pools()[0].Report().Status, balancer.StatusOK)
	equal(t, "explanation", p.Pools()[0].Explain([]byte(key)).Cause, "joining")
	equal(t, "answer", p.dial().ask(key).body, "b0")

	// A reload that renews the connections does not end the wait.
	probe.head()
	p.reload(withBackends(added.addr), withPool(func(p *proxy.Pool) { p.Connections.MaxIdle = 7 }))
	for _, step := range []struct {
		answer string
		then   balancer.State
	}{{"503 Warming", balancer.StateDown}, {"200 OK", balancer.StateSlowStart}} {
		probe = added.accept()
		probe.head()
		probe.send(response(step.answer))
		p.awaitState("b1", step.then)
	}
	equal(t, "the other", p.member("b0").State, balancer.StateUp)
}

func TestJoin_AtAStartTheFirstFailureCounts(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	p := startProxy(t, withBackends(backend.addr), withRareProbes)
	probe := backend.accept()
	probe.head()
	equal(t, "state before any result", p.member("b0").State, balancer.StateUp)
	probe.send(response("503 Warming"))
	p.awaitState("b0", balancer.StateDown)
}

func TestJoin_ANewAddressIsProbedAtOnce(t *testing.T) {
	t.Parallel()
	p, _ := startPool(t, 2, withRareProbes)
	moved := newRawBackend(t)
	move := withPool(func(p *proxy.Pool) { p.Backends[1].Address = moved.addr })
	p.reload(move)
	moved.accept().head()
	equal(t, "state", p.member("b1").State, balancer.StateJoining)

	p.reload(move, withPool(func(p *proxy.Pool) { p.Health = proxy.Health{} }))
	equal(t, "state without probes", p.member("b1").State, balancer.StateSlowStart)
}

func TestJoin_AnUndoDropsTheProbeUnderWay(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	p := startProxy(t, withBackends(backend.addr), withRareProbes)
	earlier := backend.accept()
	earlier.head()
	must(t, p.Pools()[0].SetDraining("b0", true))
	must(t, p.Pools()[0].SetDraining("b0", false))
	probe := backend.accept()
	probe.head()
	earlier.wantClosed()
	equal(t, "state", p.member("b0").State, balancer.StateJoining)
	probe.send(response("200 OK"))
	p.awaitState("b0", balancer.StateSlowStart)
}

func TestJoin_AnUpgradeLeavesProvenBackendsAlone(t *testing.T) {
	t.Parallel()
	old, _ := startPool(t, 2, withRareProbes)
	testkit.Eventually(t, "both to pass", func() bool { return len(old.Legacy().Up["web"]) == 2 })
	old.tweaks = append(old.tweaks, withBackends(newRawBackend(t).addr))
	p, err := succeed(t, old)
	must(t, err)
	for name, want := range map[string]balancer.State{"b0": "up", "b1": "up", "b2": "joining"} {
		equal(t, name, p.member(name).State, want)
	}
	equal(t, "proven backends", len(p.Legacy().Up["web"]), 2)
}

func TestJoin_AnUpgradeThatChangesAddresses(t *testing.T) {
	type upgrade struct {
		moved int
		then  balancer.State
	}
	onCases(t, map[string]upgrade{"of half": {2, "slow_start"}, "of most": {3, "up"}}, func(t *testing.T, c upgrade) {
		old, _ := startPool(t, 4, withRareProbes)
		testkit.Eventually(t, "all to pass", func() bool { return len(old.Legacy().Up["web"]) == 4 })
		moved := newRawBackend(t)
		old.tweaks = append(old.tweaks, withPool(func(p *proxy.Pool) {
			for i := range c.moved {
				p.Backends[i].Address = moved.addr
			}
		}))
		p, err := succeed(t, old)
		must(t, err)
		if state := p.member("b0").State; state != balancer.StateJoining {
			t.Fatalf("before its probe, b0 is %s", state)
		}
		for range c.moved {
			probe := moved.accept()
			probe.head()
			probe.send(response("200 OK"))
		}
		p.awaitState("b0", c.then)
		equal(t, "the one that stayed", p.member("b3").State, balancer.StateUp)
	})
}
