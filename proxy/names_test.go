package proxy_test

import (
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

func appAt(hosts ...int) (z zone) {
	for _, host := range hosts {
		z.records = append(z.records, fmt.Sprint("app.test. A 127.0.0.", host))
	}
	return z
}

// startNamed starts a proxy whose one backend is listed as app.test.
func startNamed(t *testing.T, port int, interval time.Duration, first zone) *discovering {
	ns := startNameServer(t, first)
	p := startProxy(t, withKey("header:X-Key"), withBackends(fmt.Sprint("app.test.:", port)), func(o *proxy.Options) {
		o.Pools[0].Resolve = proxy.Resolve{Resolver: ns.addr, Interval: interval, Timeout: 2 * time.Second}
		o.AccessLog = proxy.AccessLog{}
	})
	return &discovering{p, ns, p.dial()}
}

func (d *discovering) answers(body string) func() bool {
	return func() bool { return d.client.ask("k").body == body }
}

func (p *testProxy) finds(kind balancer.Kind) bool {
	return slices.ContainsFunc(p.Pools()[0].Report().Findings, func(f balancer.Finding) bool { return f.Kind == kind })
}

func TestNames_MoveUnderLoadAndOutlastFailures(t *testing.T) {
	t.Parallel()
	d := startNamed(t, startHosts(t, 2), 20*time.Millisecond, appAt(1))
	equal(t, "the first answer", d.client.ask("k").body, "1")
	d.load(t)
	for _, answer := range d.publish(appAt(2), d.answers("2")) {
		equal(t, "answer after the move", answer, "2")
	}
	for _, broken := range []zone{{}, {records: appAt(1).records, failing: dns.TypeA}} {
		equal(t, "answer while lookups fail", d.publish(broken, d.failsAgain())[0], "2")
	}
	d.reload(withPool(func(p *proxy.Pool) { p.Connections.MaxIdle = 7 }))
	equal(t, "answer on a new connection after a reload", d.client.ask("k").body, "2")
	equal(t, "a finding", d.finds("name_failing"), true)
	d.publish(appAt(1), d.answers("1"))
	testkit.Eventually(t, "the finding to go", func() bool { return !d.finds("name_failing") })

	d.reload(withHTTP2Backends)
	equal(t, "answer over HTTP/2", d.client.ask("k").body, "1")
	d.publish(appAt(2), d.answers("2"))
}

func TestNames_AreNotLookedUpForRequests(t *testing.T) {
	t.Parallel()
	addr := serveHTTP(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Connection", "close") })
	tcp, err := net.ResolveTCPAddr("tcp", addr)
	must(t, err)
	d := startNamed(t, tcp.Port, time.Hour, appAt(1))
	equal(t, "status", d.client.ask("k").status(), 200)
	asked := d.ns.questions.Load()
	for range 50 {
		equal(t, "status", d.client.ask("k").status(), 200)
	}
	if more := d.ns.questions.Load() - asked; more > 4 {
		t.Errorf("50 new connections cost %d questions", more)
	}
}

func TestNames_AreLookedUpEarlyWhileTheyLeadNowhere(t *testing.T) {
	onCases(t, map[string]zone{"no such name": {}, "no DNS": {silent: true}, "nobody there": appAt(9)}, func(t *testing.T, first zone) {
		d := startNamed(t, startHosts(t, 1), time.Hour, first)
		equal(t, "ready", d.Ready(), true)
		equal(t, "status", d.client.ask("k").status(), 502)
		// Only one of the addresses takes connections.
		d.publish(appAt(1, 7, 8), d.answers("1"))
	})
}

func TestNames_LocalhostNeedsNoServer(t *testing.T) {
	t.Parallel()
	backend := startMember(t, "local", listen(t))
	ns := startNameServer(t, zone{})
	p := startProxy(t, withBackends(strings.Replace(backend.addr, "127.0.0.1", "localhost", 1)),
		withPool(func(p *proxy.Pool) { p.Resolve.Resolver = ns.addr }))
	equal(t, "answer", p.dial().ask("k").body, "local")
	equal(t, "questions", ns.questions.Load(), 0)
}

func TestDiscovery_FallsBackFromAPriorityThatIsDead(t *testing.T) {
	t.Parallel()
	port := startHosts(t, 1)
	d := startDiscovering(t, proxy.Discovery{Name: "_http._tcp.test.", Type: proxy.RecordSRV}, zone{records: []string{
		fmt.Sprintf("_http._tcp.test. SRV 0 1 %d dead.test.", port), "dead.test. A 127.0.0.9",
		fmt.Sprintf("_http._tcp.test. SRV 9 1 %d spare.test.", port), "spare.test. A 127.0.0.1",
	}})
	for range 5 {
		equal(t, "answer", d.client.ask("k").body, "1")
	}
}

func TestConnections_EndAtTheirMaximumAgeThoughBusy(t *testing.T) {
	onCases(t, map[string]proxy.Protocol{"http1": proxy.HTTP1, "http2": proxy.HTTP2}, func(t *testing.T, protocol proxy.Protocol) {
		p, members := startPool(t, 1, withPool(func(p *proxy.Pool) { p.Protocol, p.Connections.MaxAge = protocol, 30*time.Millisecond }))
		client := p.dial()
		testkit.Eventually(t, "connections to be replaced", func() bool {
			client.send(request("POST /", lengthOf("!")), "!").wantStatus(200)
			return members[0].conns.Load() > 3 && members[0].open.Load() <= 1
		})
	})
}

func TestConnections_AreNotUsedNearTheirKeepAliveTimeout(t *testing.T) {
	onCases(t, map[string]string{
		"plain": "Keep-Alive: timeout=1", "with max": "keep-alive: max=99, Timeout = 1", "quoted": `Keep-Alive: timeout="1"`, "zero": "Keep-Alive: timeout=0",
	}, func(t *testing.T, field string) {
		rig := newRawRig(t, direct)
		client, server := rig.open(get)
		server.head()
		server.send(response("200 OK", field, lengthOf("")))
		client.wantStatus(200)
		time.Sleep(500 * time.Millisecond) // at least; the backend would close at any moment after
		client.send(request("POST /", lengthOf("")))
		server.wantClosed()
		equal(t, "request on a new connection", rig.backend.accept().head().start, "POST / HTTP/1.1")
	})
}

func TestConnections_AreKeptWithinTheirKeepAliveTimeout(t *testing.T) {
	onCases(t, map[string]string{"long": "timeout=600", "only max": "max=5", "nonsense": "timeout=-1", "huge": "timeout=99999999999999999999"}, func(t *testing.T, value string) {
		client, server := newRawRig(t, direct).open(get)
		server.head()
		server.send(response("200 OK", "Keep-Alive: "+value, lengthOf("")))
		client.wantStatus(200)
		wantInStep(t, client, server)
	})
}
