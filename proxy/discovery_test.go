package proxy_test

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

// zone is what the DNS server answers.
type zone struct {
	records []string
	failing uint16 // this type of question gets SERVFAIL
	silent  bool
}

// nameServer shuffles every answer.
type nameServer struct {
	addr      string
	zone      atomic.Pointer[zone]
	questions atomic.Int64
}

func startNameServer(t *testing.T, first zone) *nameServer {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	ns := &nameServer{addr: conn.LocalAddr().String()}
	ns.zone.Store(&first)
	order := rand.New(rand.NewPCG(1, 2))
	var mu sync.Mutex
	server := &dns.Server{PacketConn: conn, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		mu.Lock()
		defer mu.Unlock()
		z, question, reply := ns.zone.Load(), query.Question[0], new(dns.Msg).SetReply(query)
		reply.Authoritative, reply.Rcode = true, dns.RcodeNameError
		for _, i := range order.Perm(len(z.records)) {
			if record, err := dns.NewRR(z.records[i]); err != nil {
				t.Error(err)
			} else if record.Header().Name == question.Name {
				if reply.Rcode = dns.RcodeSuccess; record.Header().Rrtype == question.Qtype {
					reply.Answer = append(reply.Answer, record)
				}
			}
		}
		if question.Qtype == z.failing {
			reply.Rcode, reply.Answer = dns.RcodeServerFailure, nil
		}
		if ns.questions.Add(1); !z.silent {
			_ = w.WriteMsg(reply)
		}
	})}
	go func() { _ = server.ActivateAndServe() }()
	t.Cleanup(func() { conn.Close() })
	return ns
}

// startHosts starts members on one port of 127.0.0.1, 127.0.0.2 and so on. Each
// is named after its last number.
func startHosts(t *testing.T, count int) (port int) {
	for host := 1; host <= count; host++ {
		l, err := net.Listen("tcp", fmt.Sprintf("127.0.0.%d:%d", host, port))
		if err != nil {
			t.Skipf("needs several loopback addresses: %v", err)
		}
		port = l.Addr().(*net.TCPAddr).Port
		startMember(t, strconv.Itoa(host), l)
	}
	return port
}

// discovering is a proxy under load, whose backends come from a nameServer.
type discovering struct {
	*testProxy
	ns     *nameServer
	client *wire
}

func startDiscovering(t *testing.T, d proxy.Discovery, first zone) *discovering {
	ns := startNameServer(t, first)
	d.Resolver, d.Interval, d.Timeout = ns.addr, 20*time.Millisecond, time.Second
	p := startProxy(t, withKey("header:X-Key"), func(o *proxy.Options) {
		o.Pools[0].Discovery, o.Pools[0].Balancer.SlowStart, o.AccessLog = d, -1, proxy.AccessLog{}
	})
	return &discovering{p, ns, p.dial()}
}

// load sends requests until the test ends, and fails it if any of them fails.
func (d *discovering) load(t *testing.T) {
	ctx, stop := context.WithTimeout(context.Background(), 2*time.Minute)
	var clients sync.WaitGroup
	var sent atomic.Int64
	for range 4 {
		clients.Go(func() {
			transport := new(http.Transport)
			defer transport.CloseIdleConnections()
			for ctx.Err() == nil && sent.Add(1) < 1_000_000 {
				// Neither the client nor the proxy repeats a POST.
				resp, err := (&http.Client{Transport: transport, Timeout: patience}).Post("http://"+d.addr, "", nil)
				if err != nil || resp.StatusCode != http.StatusOK {
					t.Errorf("under load: %v, %v", resp, err)
					return
				}
				_, _ = io.Copy(io.Discard, resp.Body)
				resp.Body.Close()
				time.Sleep(time.Millisecond)
			}
		})
	}
	t.Cleanup(func() {
		stop()
		clients.Wait()
		t.Logf("%d requests ran beside %d DNS questions", sent.Load(), d.ns.questions.Load())
	})
}

// publish changes the zone, waits for the effect, and returns who answers each key.
func (d *discovering) publish(z zone, effect func() bool) map[int]string {
	d.t.Helper()
	d.ns.zone.Store(&z)
	testkit.Eventually(d.t, fmt.Sprintf("the effect of %+v", z), effect)
	answers := map[int]string{}
	for key := range 200 {
		answers[key] = d.client.ask(strconv.Itoa(key)).body
	}
	return answers
}

func (d *discovering) hasBackends(n int) func() bool {
	return func() bool {
		w := d.Pools()[0].Report().Current
		return w.Homes() == n && !d.counters().DiscoveryFailing
	}
}

func (d *discovering) failsAgain() func() bool {
	before := d.counters().DiscoveryFailures
	return func() bool { return d.counters().DiscoveryFailures > before+1 && d.counters().DiscoveryFailing }
}

// wantMoves checks that some keys moved, and only as allowed.
func wantMoves(t *testing.T, before, after map[int]string, allowed func(from, to string) bool) {
	t.Helper()
	if maps.Equal(before, after) {
		t.Error("no key moved")
	}
	for key, from := range before {
		if to := after[key]; from != to && !allowed(from, to) {
			t.Errorf("key %d moved from %s to %s", key, from, to)
		}
	}
}

func TestDiscovery_AddressesChangeUnderLoad(t *testing.T) {
	t.Parallel()
	hosts := func(numbers ...int) (z zone) {
		for _, n := range numbers {
			z.records = append(z.records, fmt.Sprint("web.test. A 127.0.0.", n))
		}
		return z
	}
	d := startDiscovering(t, proxy.Discovery{Name: "web.test.", Port: startHosts(t, 4)}, hosts(1, 2, 3))
	three := d.publish(hosts(1, 2, 3), d.hasBackends(3))
	d.load(t)

	asked := d.ns.questions.Load()
	shuffled := d.publish(hosts(3, 1, 2), func() bool { return d.ns.questions.Load() > asked+20 })
	equal(t, "keys stay when answers are shuffled", maps.Equal(three, shuffled), true)

	four := d.publish(hosts(1, 2, 3, 4), d.hasBackends(4))
	wantMoves(t, three, four, func(_, to string) bool { return to == "4" })
	rest := d.publish(hosts(1, 3, 4), d.hasBackends(3))
	wantMoves(t, four, rest, func(from, _ string) bool { return from == "2" })

	for name, broken := range map[string]zone{
		"failure":             {records: hosts(1).records, failing: dns.TypeA},
		"no such name":        {},
		"no records for name": {records: []string{`web.test. TXT "none"`}},
		"silence":             {silent: true},
	} {
		equal(t, "keys stay after "+name, maps.Equal(rest, d.publish(broken, d.failsAgain())), true)
	}
	d.reload()
	d.publish(zone{records: hosts(1, 2).records, failing: dns.TypeAAAA}, d.hasBackends(2))
	equal(t, "keys return with their backends", maps.Equal(three, d.publish(hosts(1, 2, 3), d.hasBackends(3))), true)
}

func TestDiscovery_ServiceTargetsKeepTheirKeys(t *testing.T) {
	t.Parallel()
	port := startHosts(t, 3)
	service := func(priority, weight int, target string) string {
		return fmt.Sprintf("_http._tcp.web.test. SRV %d %d %d %s.web.test.", priority, weight, port, target)
	}
	targets := []string{service(1, 50, "a"), service(1, 50, "b"), service(2, 50, "spare"), "a.web.test. A 127.0.0.1", "spare.web.test. A 127.0.0.3"}
	with := func(more ...string) zone { return zone{records: slices.Concat(targets, more)} }
	d := startDiscovering(t, proxy.Discovery{Name: "_http._tcp.web.test.", Type: proxy.RecordSRV}, with("b.web.test. A 127.0.0.2"))
	first := d.publish(with("b.web.test. A 127.0.0.2"), d.hasBackends(2))
	d.load(t)

	b := fmt.Sprint("b.web.test:", port)
	moved := d.publish(with("b.web.test. A 127.0.0.3"), func() bool { return d.member(b).Address == fmt.Sprint("127.0.0.3:", port) })
	wantMoves(t, first, moved, func(from, to string) bool { return from == "2" && to == "3" })
	equal(t, "keys stay while a target has no address", maps.Equal(moved, d.publish(with(), d.failsAgain())), true)

	heavier := d.publish(with("b.web.test. A 127.0.0.3", service(1, 150, "b")), func() bool { return d.member(b).Weight == 150 })
	wantMoves(t, moved, heavier, func(_, to string) bool { return to == "3" })
}

func TestDiscovery_IsNotReadyBeforeItsFirstAnswer(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skipf("needs IPv6: %v", err)
	}
	startMember(t, "six", l)
	d := startDiscovering(t, proxy.Discovery{Name: "web.test.", Type: proxy.RecordAAAA, Port: l.Addr().(*net.TCPAddr).Port}, zone{})
	equal(t, "ready", d.Ready(), false)
	equal(t, "status", d.client.ask("k").status(), 503)
	equal(t, "answer", d.publish(zone{records: []string{"web.test. AAAA ::1"}}, d.Ready)[0], "six")
}

func TestDiscovery_SaysWhoseBackendsServeAfterAReloadToAFailingName(t *testing.T) {
	t.Parallel()
	d := startDiscovering(t, proxy.Discovery{Name: "app.test.", Port: startHosts(t, 2)}, appAt(1))
	d.reload(withPool(func(p *proxy.Pool) { p.Discovery.Name, p.Discovery.Interval = "typo.test.", time.Hour }))
	equal(t, "answer", d.client.ask("k").body, "1")
	findings := fmt.Sprint(d.Pools()[0].Report().Findings)
	if !strings.Contains(findings, "Lookups of typo.test. fail") || !strings.Contains(findings, "found for app.test.") {
		t.Errorf("got the findings %s", findings)
	}
}

func TestDiscovery_RestoredDrainsOutlastAFailureAtTheStart(t *testing.T) {
	t.Parallel()
	port, ns := startHosts(t, 2), startNameServer(t, zone{})
	p := startProxy(t, withBackends(fmt.Sprint("127.0.0.2:", port)), withPool(func(p *proxy.Pool) {
		p.Discovery = proxy.Discovery{Name: "app.test.", Port: port, Resolver: ns.addr, Interval: 20 * time.Millisecond}
	}))
	pool, discovered := p.Pools()[0], fmt.Sprint("127.0.0.1:", port)
	must(t, pool.Restore(balancer.Memory{Drains: []balancer.DrainMark{{Backend: "b0"}, {Backend: discovered}, {Backend: "gone"}}}))
	equal(t, "the listed backend", p.member("b0").State, balancer.StateDraining)
	equal(t, "drains to save meanwhile", len(pool.Memory().Drains), 3)

	found := appAt(1)
	ns.zone.Store(&found)
	testkit.Eventually(t, "the unknown drain to go", func() bool { return len(pool.Report().Backends) == 2 && len(pool.Memory().Drains) < 3 })
	equal(t, "the discovered backend", p.member(discovered).State, balancer.StateDraining)
}
