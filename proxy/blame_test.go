package proxy_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/proxy"
)

func withHTTP2Backends(o *proxy.Options) { o.Pools[0].Protocol = proxy.HTTP2 }

// What a client can bring about at will must not take a healthy backend out.
func TestEjection_IsNotInAClientsPower(t *testing.T) {
	type provocation struct {
		back    hop
		request string
		handler http.HandlerFunc
		status  int
	}
	abort := func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
	onCases(t, map[string]provocation{
		"a Host that HTTP/2 cannot carry": {h2c, "GET / HTTP/1.1\r\nHost: a\"b\r\n\r\n", abort, 400},
		"a stream that is reset":          {h2c, request("POST /", lengthOf("")), abort, 502},
		"an upload that stalls": {plain, request("POST /", "Content-Length: 10") + "x", func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(200 * time.Millisecond))
			_, _ = io.ReadAll(r.Body)
			abort(w, r)
		}, 502},
		"a target that is echoed, longer": {plain, request("GET /?" + strings.Repeat("a", 20<<10)), func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Location", r.RequestURI+r.RequestURI)
		}, 502},
	}, func(t *testing.T, c provocation) {
		p := startProxy(t, withBackends(serveHop(t, c.back, nil, c.handler), serveHop(t, c.back, nil, c.handler)), func(o *proxy.Options) {
			if o.Pools[0].Health.EjectAfter = 1; c.back.http2() {
				withHTTP2Backends(o)
			}
		})
		p.dial().send(c.request).wantStatus(c.status)
		equal(t, "ejections", p.counters().Ejections, 0)
	})
}

func TestEjection_TakesOutAnHTTP2BackendThatDropsConnections(t *testing.T) {
	t.Parallel()
	dropping := newRawBackend(t)
	p, _ := startPool(t, 1, withBackends(dropping.addr), withHTTP2Backends, withPool(func(p *proxy.Pool) { p.Health.EjectAfter = 1 }))
	client := p.dial().send(request("GET /", "X-Key: "+p.keyFor("b1")))
	acceptFrames(t, dropping).awaitRequest().Close()
	equal(t, "answer", client.wantStatus(200).body, "b0")
	acceptFrames(t, dropping).awaitRequest().Close() // the check
	p.awaitState("b1", balancer.StateEjected)
}

func TestReuse_NeverSharesAConnectionThatWasLoggedIn(t *testing.T) {
	onCases(t, map[string]string{"NTLM": "ntlm abc", "Negotiate": "Negotiate abc"}, func(t *testing.T, credentials string) {
		client, server := newRawRig(t, direct).open(request("GET /", "Authorization: "+credentials))
		server.head()
		server.send(okWith("private"))
		client.wantStatus(200)
		server.wantClosed()
	})
}
