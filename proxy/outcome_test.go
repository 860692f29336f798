package proxy_test

import (
	"fmt"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
	"kwise/stats"
)

// outcomes waits for a backend's one attempt to have ended, and returns its counts.
func (p *testProxy) outcomes(name string) stats.Outcomes {
	p.t.Helper()
	testkit.Eventually(p.t, "an attempt to end on "+name, func() bool { return p.member(name).Totals.Attempts == 1 })
	o := p.member(name).Totals
	if o.BusySeconds <= 0 {
		p.t.Errorf("%s was busy for %vs", name, o.BusySeconds)
	}
	o.BusySeconds = 0
	return o
}

func TestOutcomes_BlameTheBackendOnlyForItsOwnFaults(t *testing.T) {
	type outcome = stats.Outcomes
	type ending struct {
		then func(client, server *wire)
		want outcome
	}
	answer := func(text string) func(_, _ *wire) { return func(_, server *wire) { _ = server.send(text).Close() } }
	onCases(t, map[string]ending{
		"a 200":       {answer(okWith("hello")), outcome{Statuses: stats.Statuses{Success: 1}, Bytes: 5}},
		"a 404":       {answer(response("404 Gone", lengthOf(""))), outcome{Statuses: stats.Statuses{ClientError: 1}}},
		"a 503":       {answer(response("503 Busy", lengthOf(""))), outcome{Failed: 1, Statuses: stats.Statuses{ServerError: 1}}},
		"no answer":   {answer(""), outcome{Failed: 1}},
		"nonsense":    {answer("what?\r\n\r\n"), outcome{Failed: 1}},
		"half a body": {answer(response("200 OK", lengthOf("hello")) + "he"), outcome{Failed: 1, Statuses: stats.Statuses{Success: 1}, Bytes: 2}},
		"client gone": {func(client, _ *wire) { client.reset() }, outcome{}},
	}, func(t *testing.T, c ending) {
		r := newRawRig(t, http1Paths[0])
		client, server := r.open(request("GET /"))
		server.head()
		c.then(client, server)
		c.want.Attempts = 1
		equal(t, "outcomes", r.outcomes("b0"), c.want)
	})
}

func TestOutcomes_ATimeoutFailsAndHasALatency(t *testing.T) {
	t.Parallel()
	r := newRawRig(t, http1Paths[0], withTimeouts(proxy.Timeouts{Response: 50 * time.Millisecond}),
		withPool(func(p *proxy.Pool) { p.Balancer.Window = 24 * time.Hour }))
	client, _ := r.open(request("GET /"))
	client.wantStatus(504)
	equal(t, "outcomes", r.outcomes("b0"), stats.Outcomes{Attempts: 1, Failed: 1})
	if got := r.Pools()[0].Report().Current.Backends[0].Latency.P50; got < 0.04 {
		t.Errorf("the latency is %vs", got)
	}
}

func TestOutcomes_ATunnelThatIsResetIsNoFailure(t *testing.T) {
	t.Parallel()
	r := newRawRig(t, http1Paths[0])
	client, server := r.tunnel()
	server.send("ping")
	wantNext(t, client, "ping")
	server.reset()
	equal(t, "outcomes", r.outcomes("b0"), stats.Outcomes{Attempts: 1, Statuses: stats.Statuses{Upgrade: 1}, Bytes: 4})
}

func TestOutcomes_ARetriedAttemptCountsAgainstItsBackend(t *testing.T) {
	t.Parallel()
	p, _ := startPool(t, 1, withBackends(deadAddr(t)))
	equal(t, "answer", p.dial().ask(p.keyFor("b1")).body, "b0")
	equal(t, "the dead one", p.outcomes("b1"), stats.Outcomes{Attempts: 1, Failed: 1})
	equal(t, "the other", p.outcomes("b0"), stats.Outcomes{Attempts: 1, Statuses: stats.Statuses{Success: 1}, Bytes: 2})
}

func TestRaise_ReachesPoolsThatAReloadAdds(t *testing.T) {
	t.Parallel()
	p, _ := startPool(t, 1)
	statuses := func() (all string) {
		for _, pool := range p.Pools() {
			all += fmt.Sprint(pool.Report().Status, len(pool.Report().Findings), " ")
		}
		return all
	}
	p.Raise(balancer.Finding{Kind: "expiring", Summary: "Renew it."})
	p.reload(func(o *proxy.Options) {
		o.Pools = append(o.Pools, newPool("api", o.Pools[0].Backends...))
		o.Routes = []proxy.Route{{Pool: "web"}, {PathPrefix: "/api", Pool: "api"}}
	})
	equal(t, "statuses", statuses(), "warning1 warning1 ")
	p.Withdraw("expiring")
	p.reload()
	equal(t, "statuses", statuses(), "ok0 ")
}
