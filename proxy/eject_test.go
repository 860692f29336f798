package proxy_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

// misdeed is what a backend does in place of answering.
type misdeed func(*http.Request)

func drop(*http.Request) { panic(http.ErrAbortHandler) }

func hang(r *http.Request) {
	<-r.Context().Done()
	drop(r)
}

// startFaulty starts a pool whose backend i answers with its name, unless
// fails(i, request) has it commit the misdeed. Ejections last for the test.
func startFaulty(t *testing.T, size int, commit misdeed, fails func(int, *http.Request) bool, tweaks ...tweak) *testProxy {
	all := []tweak{withKey("header:X-Key"), withTimeouts(proxy.Timeouts{Response: 400 * time.Millisecond}),
		withPool(func(p *proxy.Pool) { p.Health.EjectFor = time.Hour })}
	for i := range size {
		all = append(all, withBackends(serveHTTP(t, func(w http.ResponseWriter, r *http.Request) {
			if _, _ = io.Copy(io.Discard, r.Body); fails(i, r) {
				commit(r)
			}
			fmt.Fprint(w, "b", i)
		})))
	}
	return startProxy(t, append(all, tweaks...)...)
}

// try sends a request without a body on a connection of its own.
func (p *testProxy) try(start, key string) message {
	p.t.Helper()
	return p.dial().send(request(start, "X-Key: "+key, lengthOf(""))).message()
}

func (p *testProxy) ejected() (n int) {
	for _, b := range p.Pools()[0].Report().Backends {
		if b.State == balancer.StateEjected {
			n++
		}
	}
	return n
}

func TestEjection_SparesBackendsThatServeTheRest(t *testing.T) {
	type attack struct {
		commit misdeed
		start  func(i int) string
		only   bool // the key's home alone fails it
	}
	same := func(start string) func(int) string { return func(int) string { return start } }
	varied := func(start string) func(int) string {
		return func(i int) string { return start + strings.Repeat("x", i) }
	}
	onCases(t, map[string]attack{
		"a GET that crashes all":      {drop, same("GET /bad"), false},
		"a POST that crashes all":     {drop, same("POST /bad"), false},
		"GETs of many paths":          {drop, varied("GET /bad/"), false},
		"POSTs to many paths":         {drop, varied("POST /bad/"), false},
		"a URL that crashes only one": {drop, same("GET /bad"), true},
		"that with many queries":      {drop, varied("GET /bad?"), true},
		"a poll that times out":       {hang, same("GET /bad"), false},
		"polls of many paths":         {hang, varied("POST /bad/"), false},
	}, func(t *testing.T, c attack) {
		p := startFaulty(t, 3, c.commit, func(i int, r *http.Request) bool {
			return strings.HasPrefix(r.URL.Path, "/bad") && (i == 0 || !c.only)
		})
		key := p.keyFor("b0")
		for i := range 5 {
			equal(t, "answered", p.try(c.start(i), key).status() == 200, c.only)
		}
		equal(t, "home of the key", p.try("GET /", key).body, "b0")
		equal(t, "ejections", p.counters().Ejections, 0)
	})
}

func TestEjection_SparesBackendsFromABodyThatCrashesAll(t *testing.T) {
	t.Parallel()
	p := startFaulty(t, 2, drop, func(_ int, r *http.Request) bool { return r.Method == http.MethodPost })
	for range 6 {
		equal(t, "status", p.try("POST /graphql", p.keyFor("b0")).status(), 502)
		equal(t, "the same URL elsewhere", p.try("GET /graphql", p.keyFor("b1")).body, "b1")
	}
	equal(t, "ejections", p.counters().Ejections, 0)
}

func TestEjection_TakesOutADeadBackendAfterThreeFailures(t *testing.T) {
	type death struct {
		commit misdeed
		start  string
	}
	onCases(t, map[string]death{
		"drops GETs": {drop, "GET /"}, "drops POSTs": {drop, "POST /"}, "hangs": {hang, "GET /"},
	}, func(t *testing.T, c death) {
		p := startFaulty(t, 3, c.commit, func(i int, _ *http.Request) bool { return i == 0 })
		key := p.keyFor("b0")
		for range 3 {
			equal(t, "ejections so far", p.counters().Ejections, 0)
			p.try(c.start, key)
		}
		p.awaitState("b0", balancer.StateEjected)
		equal(t, "status", p.try(c.start, key).status(), 200)
	})
}

func TestEjection_TakesOutABackendThatAnswersOnlyTheCheck(t *testing.T) {
	t.Parallel()
	p := startFaulty(t, 2, drop, func(i int, r *http.Request) bool { return i == 0 && r.UserAgent() != "kwise-check" })
	key, client, id := p.keyFor("b0"), p.dial(), 0
	testkit.Eventually(t, "an ejection", func() bool {
		id++
		for _, kind := range []string{"users", "orders", "carts"} {
			client.send(request(fmt.Sprintf("POST /%s/%d", kind, id), "X-Key: "+key, lengthOf(""))).message()
			client.send(request(fmt.Sprintf("GET /%s/1%d", kind, id), "X-Key: "+p.keyFor("b1"))).wantStatus(200)
		}
		return p.member("b0").State == balancer.StateEjected
	})
}

func TestEjection_BlamesNobodyForWhatAllShare(t *testing.T) {
	onCases(t, map[string]func(*testing.T) *testProxy{
		"all drop": func(t *testing.T) *testProxy {
			return startFaulty(t, 3, drop, func(int, *http.Request) bool { return true })
		},
		"all hang": func(t *testing.T) *testProxy {
			return startFaulty(t, 2, hang, func(int, *http.Request) bool { return true })
		},
		"all refuse": func(t *testing.T) *testProxy {
			return startFaulty(t, 0, nil, nil, withBackends(deadAddr(t), deadAddr(t), deadAddr(t)))
		},
	}, func(t *testing.T, start func(*testing.T) *testProxy) {
		p := start(t)
		for range 6 {
			equal(t, "failed", p.try("GET /", "k").status() >= 502, true)
		}
		equal(t, "ejections", p.counters().Ejections, 0)
	})
}

func TestEjection_StopsAtTheLimit(t *testing.T) {
	onCases(t, map[string]struct {
		share float64
		out   int
	}{"default": {0, 5}, "small": {0.01, 1}, "three tenths": {0.3, 3}, "none": {1, 9}}, func(t *testing.T, c struct {
		share float64
		out   int
	}) {
		tweaks := []tweak{withPool(func(p *proxy.Pool) { p.Health.MaxEjected = c.share })}
		for range 9 {
			tweaks = append(tweaks, withBackends(deadAddr(t)))
		}
		p := startFaulty(t, 1, nil, func(int, *http.Request) bool { return false }, tweaks...)
		for i := range 9 * 3 {
			p.try("POST /", p.keyFor(fmt.Sprint("b", 1+i%9)))
		}
		equal(t, "ejected", p.ejected(), c.out)
		equal(t, "the limit is logged", strings.Contains(p.events.String(), "too much of its pool is out"), c.out < 9)
		// Those that the limit keeps in cost no request its attempts.
		for i := range 30 {
			equal(t, "answer", p.try("POST /", fmt.Sprint(i)).body, "b0")
		}
	})
}

// strictBackend wants a client certificate while strict is set.
func strictBackend(t *testing.T, k pki, h hop, tickets bool, strict *atomic.Bool) string {
	config := k.serverConfig()
	config.ClientAuth, config.SessionTicketsDisabled = tls.RequestClientCert, !tickets
	config.VerifyConnection = func(tls.ConnectionState) error {
		if strict.Load() {
			return io.ErrNoProgress
		}
		return nil
	}
	return serveHop(t, h, config, func(w http.ResponseWriter, r *http.Request) {
		n, _ := io.Copy(io.Discard, r.Body)
		w.Header().Set("Connection", "close")
		fmt.Fprint(w, n)
	})
}

func startStrict(t *testing.T, h hop, tickets bool, strict *atomic.Bool, tweaks ...tweak) *testProxy {
	k := newPKI(t)
	return startProxy(t, append([]tweak{
		withKey("header:X-Key"), withBackends(strictBackend(t, k, h, tickets, strict), strictBackend(t, k, h, tickets, new(atomic.Bool))),
		withPool(func(p *proxy.Pool) {
			p.TLS.CAFile, p.Backends[0].TLS, p.Backends[1].TLS = k.File, true, true
			p.Health.EjectFor, p.Connections.ConnectTimeout = time.Hour, patience
			if h.http2() {
				p.Protocol = proxy.HTTP2
			}
		}),
	}, tweaks...)...)
}

func TestLateRejection_IsAFailureToConnect(t *testing.T) {
	onCases(t, map[string]hop{"http1": https, "http2": h2}, func(t *testing.T, h hop) {
		var strict atomic.Bool
		strict.Store(true)
		p := startStrict(t, h, true, &strict)
		body := strings.Repeat("x", 200_000) // too long to keep
		for range 3 {
			client := p.dial().send(request("POST /", "X-Key: "+p.keyFor("b0"), lengthOf(body)))
			var sending sync.WaitGroup
			sending.Go(func() { _, _ = io.WriteString(client, body) })
			equal(t, "bytes received", client.wantStatus(200).body, "200000")
			sending.Wait()
		}
		equal(t, "state", p.member("b0").State, balancer.StateEjected)
		equal(t, "the cause is logged", strings.Contains(p.events.String(), "bad certificate"), true)

		probed := startStrict(t, h, true, &strict, withProbes(proxy.ProbeTCP))
		probed.awaitState("b0", balancer.StateDown)
		strict.Store(false)
		probed.awaitState("b0", balancer.StateUp)
	})
}

func TestLateRejection_IsRetriedAfterSilentConsent(t *testing.T) {
	t.Parallel()
	var strict atomic.Bool
	p := startStrict(t, https, false, &strict)
	for i, backend := range []string{"b0", "b1"} {
		p.dial().send(request("POST /", "X-Key: "+p.keyFor("b0"), lengthOf("!")), "!").wantStatus(200)
		equal(t, "backend", p.logged(i).Backend, backend)
		strict.Store(true)
	}
}
