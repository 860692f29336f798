package proxy_test

import (
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

func withProbes(kind proxy.Probe) tweak {
	return withPool(func(p *proxy.Pool) {
		p.Health = proxy.Health{Probe: kind, Interval: 10 * time.Millisecond, Timeout: patience}
		p.Balancer.SlowStart = -1
	})
}

func TestHealth_DeadBackendNeedsNoSettings(t *testing.T) {
	t.Parallel()
	clock := testkit.NewClock(time.Now())
	p, _ := startPool(t, 2, withBackends(deadAddr(t)), withPool(func(p *proxy.Pool) { p.Balancer.Now = clock.Now }))
	key, client := p.keyFor("b2"), p.dial()
	second := p.Pools()[0].Explain([]byte(key)).Order[1]
	for i, diverted := range []string{"retry", "retry", "retry", "down"} {
		// A POST may move on too, since none of it was sent.
		client.send(request("POST /", "X-Key: "+key, lengthOf("!")), "!")
		equal(t, "answer", client.wantStatus(200).body, second+"!")
		equal(t, "diversion", p.logged(i).Diverted, diverted)
	}
	equal(t, "retries", p.counters().Retries, 3)
	equal(t, "ejections", p.counters().Ejections, 1)
	equal(t, "served by the dead backend", p.member("b2").ServedTotal, 0)

	clock.Advance(11 * time.Second)
	p.Pools()[0].Tick()
	equal(t, "state after the ejection", p.member("b2").State, balancer.StateSlowStart)
}

func TestHealth_SuccessResetsTheCountOfFailures(t *testing.T) {
	t.Parallel()
	p, members := startPool(t, 2)
	key, client := p.keyFor("b0"), p.dial()
	for i := range 9 {
		members[0].mute.Store(i%3 != 0)
		equal(t, "status", client.ask(key).status(), 200)
	}
	equal(t, "ejections", p.counters().Ejections, 0)
}

func TestHealth_ProbesTakeOutAndBringBack(t *testing.T) {
	onCases(t, map[string]proxy.Protocol{"http1": proxy.HTTP1, "http2": proxy.HTTP2}, func(t *testing.T, protocol proxy.Protocol) {
		p, members := startPool(t, 2, withProbes(proxy.ProbeHTTP), withPool(func(p *proxy.Pool) { p.Protocol = protocol }))
		key, client := p.keyFor("b0"), p.dial()
		members[0].sick.Store(true)
		p.awaitState("b0", balancer.StateDown)
		equal(t, "backend while down", client.ask(key).body, "b1")
		equal(t, "the cause is logged", strings.Contains(p.events.String(), "status 503"), true)

		members[1].sick.Store(true)
		p.awaitState("b1", balancer.StateDown)
		equal(t, "status with every backend down", client.ask(key).status(), 503)

		members[0].sick.Store(false)
		p.awaitState("b0", balancer.StateUp)
		equal(t, "backend after the recovery", client.ask(key).body, "b0")
	})
}

func TestHealth_RiseAndFallCountResultsInARow(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	p := startProxy(t, withBackends(backend.addr), withProbes(proxy.ProbeHTTP), withPool(func(p *proxy.Pool) {
		p.Health.Path, p.Health.Host, p.Health.Statuses = "/ready?deep", "probe.test", []int{204}
	}))
	const pass, fail = "204 No Content", "200 OK"
	probe := backend.accept()
	for i, step := range []struct {
		answer string
		then   balancer.State
	}{
		{pass, "up"}, {fail, "up"}, {fail, "up"}, {pass, "up"}, {fail, "up"}, {fail, "up"}, {fail, "down"},
		{pass, "down"}, {fail, "down"}, {pass, "down"}, {pass, "up"},
	} {
		head := probe.head()
		equal(t, "probe", head.start+" "+head.get("Host"), "GET /ready?deep HTTP/1.1 probe.test")
		probe.send(response(step.answer))
		probe = backend.accept() // so the last result has been recorded
		if got := p.member("b0").State; got != step.then {
			t.Fatalf("after probe %d the backend is %s, want %s", i+1, got, step.then)
		}
	}
}

func TestHealth_ProbesFailOnRefusalAndSilence(t *testing.T) {
	t.Parallel()
	p, _ := startPool(t, 1, withBackends(deadAddr(t)), withProbes(proxy.ProbeTCP))
	p.awaitState("b1", balancer.StateDown)
	equal(t, "the live backend", p.member("b0").State, balancer.StateUp)

	silent := startProxy(t, withBackends(newRawBackend(t).addr), withProbes(proxy.ProbeHTTP),
		withPool(func(p *proxy.Pool) { p.Health.Timeout = 20 * time.Millisecond }))
	silent.awaitState("b0", balancer.StateDown)
}

func TestRetry_BudgetRunsOutAndIsEarnedBack(t *testing.T) {
	t.Parallel()
	p, members := startPool(t, 2, withPool(func(p *proxy.Pool) { p.Health.EjectAfter, p.Retry.Budget = -1, 0.25 }))
	members[0].mute.Store(true)
	key, client := p.keyFor("b0"), p.dial()
	answered := func(requests int) (n int) {
		for range requests {
			if client.ask(key).status() == 200 {
				n++
			}
		}
		return n
	}
	// 100 saved up, and a quarter of one for each request after the first.
	equal(t, "answered from the savings", answered(133), 133)
	equal(t, "answered from the earnings", answered(100), 25)
	equal(t, "retries denied", p.counters().RetriesDenied, 75)
}

func TestRetry_StopsAtTheLimitOfAttempts(t *testing.T) {
	t.Parallel()
	p, members := startPool(t, 4, withPool(func(p *proxy.Pool) { p.Retry.Attempts = 2 }))
	for _, m := range members {
		m.mute.Store(true)
	}
	equal(t, "status", p.dial().ask("k").status(), 502)
	for i, name := range p.Pools()[0].Explain([]byte("k")).Order {
		equal(t, "request reached "+name, members[name[1]-'0'].hits.Load() == 1, i < 2)
	}
}
