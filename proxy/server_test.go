package proxy_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/hashfam"
	"kwise/internal/testkit"
	"kwise/proxy"
)

func TestShutdown_FinishesRequestsInFlight(t *testing.T) {
	onPaths(t, []path{direct, {h2, h2c}, {h2c, plain}}, func(t *testing.T, way path) {
		arrived, release := make(chan struct{}), make(chan struct{})
		rig := newHTTPRig(t, way, func(w http.ResponseWriter, _ *http.Request) {
			flush(w, "begun, ")
			close(arrived)
			<-release
			flush(w, "finished")
		})
		resp := rig.begin(rig.request("GET", "/", nil))
		receive(t, "the request", arrived)
		done := make(chan error)
		go func() { done <- rig.Shutdown(t.Context()) }()
		testkit.Eventually(t, "readiness to end", func() bool { return !rig.Ready() })

		close(release)
		body, err := io.ReadAll(resp.Body)
		must(t, err)
		equal(t, "body", string(body), "begun, finished")
		must(t, receive(t, "the shutdown", done))
	})
}

func TestShutdown_ClosesIdleConnectionsAndCutsTheRestAtItsDeadline(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct)
	waiting, waitingServer := rig.open(get)
	waitingServer.head()
	streaming, streamingServer := rig.open(get)
	streamingServer.head()
	streamingServer.send(response("200 OK", "Transfer-Encoding: chunked"), chunk("part"))
	stream := streaming.body(streaming.head())
	late, lateServer := rig.open(get)
	lateServer.head()
	idle := rig.dial()
	testkit.Eventually(t, "four connections", func() bool { return rig.Counters().Connections == 4 })

	ctx, deadline := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- rig.Shutdown(ctx) }()
	idle.wantClosed()
	lateServer.send(okWith("late"))
	equal(t, "Connection of a late response", late.wantStatus(200).get("Connection"), "close")
	late.Close()
	testkit.Eventually(t, "two connections", func() bool { return rig.Counters().Connections == 2 })

	deadline()
	waiting.wantStatus(503)
	equal(t, "the stream", wantBroken(t, stream), "part")
	if err := receive(t, "the shutdown", done); !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "closed 2 connections") {
		t.Errorf("Shutdown = %v", err)
	}
	if rig.Reload(rig.options()) == nil || rig.Start() == nil {
		t.Error("a server that was shut down reloaded or started")
	}
}

func TestShutdown_CutsARequestThatBeginsAfterItsDeadline(t *testing.T) {
	onPaths(t, []path{direct, {https, plain}}, func(t *testing.T, way path) {
		rig := newRawRig(t, way)
		waiting, server := rig.open(get)
		server.head()
		// Neither half a head nor a handshake is a request yet.
		late, rest := rig.testProxy.dial().Conn, get
		if way.front.secure() {
			late = tls.Client(late, rig.pki.clientConfig())
		} else {
			_, err := io.WriteString(late, get[:1])
			must(t, err)
			rest = get[1:]
		}
		testkit.Eventually(t, "two connections", func() bool { return rig.Counters().Connections == 2 })

		ctx, deadline := context.WithCancel(t.Context())
		deadline()
		done := make(chan error, 1)
		go func() { done <- rig.Shutdown(ctx) }()
		waiting.wantStatus(503)
		_, _ = io.WriteString(late, rest) // a slow machine finds it closed
		if err := receive(t, "the shutdown", done); !errors.Is(err, context.Canceled) {
			t.Errorf("Shutdown = %v", err)
		}
	})
}

func TestStart_BindsAllListenersOrNone(t *testing.T) {
	t.Parallel()
	taken := listen(t).Addr().String()
	server, err := proxy.New(proxy.Options{
		Listeners: []proxy.Listener{{Address: "127.0.0.1:0"}, {Address: taken}},
		Pools:     []proxy.Pool{newPool("web", proxy.Backend{Address: taken})},
	})
	must(t, err)
	if err := server.Start(); err == nil || !strings.Contains(err.Error(), taken) || len(server.Addrs()) > 0 || server.Ready() {
		t.Errorf("Start = %v, with addresses %v", err, server.Addrs())
	}
	must(t, server.Shutdown(t.Context()))
}

func TestLimits_FurtherClientsWaitTheirTurn(t *testing.T) {
	t.Parallel()
	p, members := startPool(t, 1, func(o *proxy.Options) { o.Limits.MaxConnections = 1 })
	first := p.dial()
	first.ask("k")
	second := p.dial().send(get)
	testkit.Eventually(t, "the limit to be logged", func() bool { return strings.Contains(p.events.String(), "connection limit") })
	first.ask("k")
	equal(t, "requests served", members[0].hits.Load(), 2)
	first.Close()
	second.wantStatus(200)
}

func TestLimits_SlowAndIdleClientsAreClosed(t *testing.T) {
	t.Parallel()
	const limit = 200 * time.Millisecond
	p, _ := startPool(t, 1, func(o *proxy.Options) { o.Limits.HeadTimeout = limit })
	p.dial().wantClosed()

	// Progress buys a head no time, and empty lines are no progress.
	for _, drip := range []struct{ first, then string }{{"GET / HTTP/1.1\r\n", "A: b\r\n"}, {"", "\r\n"}} {
		client := p.dial().send(drip.first)
		var dripping sync.WaitGroup
		dripping.Go(func() {
			for err := error(nil); err == nil; time.Sleep(limit / 10) {
				_, err = io.WriteString(client.Conn, drip.then)
			}
		})
		equal(t, "got 408", strings.HasPrefix(client.rest(), "HTTP/1.1 408"), drip.first != "")
		client.Close()
		dripping.Wait()
	}

	p.reload(func(o *proxy.Options) { o.Limits = proxy.Limits{IdleTimeout: limit} })
	client := p.dial()
	client.ask("k")
	client.wantClosed()
}

// brittle is a hash family whose functions panic while it is set.
type brittle struct{ atomic.Bool }

func (b *brittle) Independence() int             { return 2 }
func (b *brittle) Draw(rand.Source) hashfam.Func { return b }

func (b *brittle) Hash(x uint64) uint64 {
	if b.Load() {
		panic("brittle")
	}
	return x
}

var brittleFamily = sync.OnceValues(func() (*brittle, error) {
	family := new(brittle)
	return family, hashfam.Register("brittle", func(int) (hashfam.Family, error) { return family, nil })
})

func TestPanic_CostsOneRequest(t *testing.T) {
	t.Parallel()
	family, err := brittleFamily()
	must(t, err)
	pool := newPool("web", proxy.Backend{Address: startMember(t, "b0", listen(t)).addr})
	pool.Balancer.Family = "brittle"
	server, err := proxy.New(proxy.Options{Listeners: []proxy.Listener{{Address: "127.0.0.1:0"}}, Pools: []proxy.Pool{pool}})
	must(t, err)
	must(t, server.Start())
	client := dialWire(t, server.Addrs()[0].String())

	family.Store(true)
	equal(t, "answer to the panic", client.ask("k").body, "500 Internal Server Error\n")
	family.Store(false)
	equal(t, "next answer", client.ask("k").body, "b0")
	equal(t, "panics", server.Counters().Panics, 1)
	must(t, server.Shutdown(t.Context()))
}
