package proxy_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

// member is a backend that answers with its name, and can be made to misbehave.
type member struct {
	addr   string
	conns  atomic.Int64 // accepted
	open   atomic.Int64
	hits   atomic.Int64 // apart from probes
	probes atomic.Int64
	sick   atomic.Bool // probes get 503
	mute   atomic.Bool // requests get their connection closed
}

func startMember(t testing.TB, name string, l net.Listener) *member {
	m := &member{addr: l.Addr().String()}
	server := &http.Server{Protocols: new(http.Protocols), ConnState: func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			m.conns.Add(1)
			m.open.Add(1)
		case http.StateClosed:
			m.open.Add(-1)
		default:
		}
	}}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.UserAgent() == "kwise-health" {
			if m.probes.Add(1); m.sick.Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			return
		}
		body, _ := io.ReadAll(r.Body)
		if m.hits.Add(1); m.mute.Load() {
			panic(http.ErrAbortHandler)
		}
		fmt.Fprint(w, name, string(body))
	})
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { server.Close() })
	return m
}

// startPool starts a proxy, keyed by X-Key, in front of members b0, b1 and so on.
func startPool(t testing.TB, size int, tweaks ...tweak) (*testProxy, []*member) {
	all := []tweak{withKey("header:X-Key")}
	var members []*member
	for i := range size {
		members = append(members, startMember(t, fmt.Sprint("b", i), listen(t)))
		all = append(all, withBackends(members[i].addr))
	}
	return startProxy(t, append(all, tweaks...)...), members
}

func withPool(edit func(*proxy.Pool)) tweak {
	return func(o *proxy.Options) { edit(&o.Pools[0]) }
}

// ask sends a GET with this key, and returns the response.
func (w *wire) ask(key string) message {
	w.t.Helper()
	return w.send(request("GET /", "X-Key: "+key)).message()
}

// member returns the first pool's report on a backend.
func (p *testProxy) member(name string) balancer.BackendReport {
	for _, b := range p.Pools()[0].Report().Backends {
		if b.Name == name {
			return b
		}
	}
	return balancer.BackendReport{}
}

func (p *testProxy) awaitState(name string, want balancer.State) {
	p.t.Helper()
	testkit.Eventually(p.t, fmt.Sprint(name, " to be ", want), func() bool { return p.member(name).State == want })
}
