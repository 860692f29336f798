package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

var spreading = withPool(func(p *proxy.Pool) { p.Balancer.MaxImbalance = 1.05 })

func withBroadcast(b proxy.Broadcast) tweak {
	return withPool(func(p *proxy.Pool) { p.Broadcast = b })
}

// answering returns backends that answer with these statuses, or for 0 are not there.
func answering(t *testing.T, statuses ...int) tweak {
	var addrs []string
	for _, status := range statuses {
		if status == 0 {
			addrs = append(addrs, deadAddr(t))
			continue
		}
		addrs = append(addrs, serveHTTP(t, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			fmt.Fprint(w, "said ", status)
		}))
	}
	return withBackends(addrs...)
}

func purge(p *testProxy, fields ...string) message {
	return p.dial().send(request("PURGE /news", fields...)).message()
}

func TestBroadcast_NoStaleCopyOfASpreadKeyIsLeft(t *testing.T) {
	t.Parallel()
	var version atomic.Int64
	var caches []string
	for range 4 {
		var held sync.Map
		caches = append(caches, serveHTTP(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == "PURGE" {
				held.Delete(r.URL.Path)
				return
			}
			copied, _ := held.LoadOrStore(r.URL.Path, version.Load())
			fmt.Fprint(w, copied)
		}))
	}
	p := startProxy(t, withKey("uri"), withBackends(caches...), spreading)
	client := p.dial()
	for want := range int64(3) {
		for range 100 {
			equal(t, "the version", client.send(request("GET /news")).message().body, fmt.Sprint(want))
		}
		version.Add(1)
		equal(t, "the counts", client.send(request("PURGE /news")).wantStatus(http.StatusOK).get("Kwise-Broadcast"), "done=4, failed=0, out=0")
	}
	var served uint64
	for _, b := range p.Pools()[0].Report().Backends {
		if served += b.ServedTotal; b.ServedTotal == 0 {
			t.Errorf("the key never reached %s", b.Name)
		}
	}
	equal(t, "requests served", served, 300)
	equal(t, "broadcasts", p.counters().Broadcasts, 3)
}

func TestBroadcast_WhichPoolsAndMethods(t *testing.T) {
	type reach struct {
		tweaks            []tweak
		purge, ban, flush int64
	}
	onCases(t, map[string]reach{
		"plain":           {nil, 1, 1, 1},
		"max_imbalance":   {[]tweak{spreading}, 3, 3, 1},
		"max_load_factor": {[]tweak{withPool(func(p *proxy.Pool) { p.Balancer.MaxLoadFactor = 1.25 })}, 3, 3, 1},
		"off":             {[]tweak{spreading, withBroadcast(proxy.Broadcast{Off: true})}, 1, 1, 1},
		"its own methods": {[]tweak{withBroadcast(proxy.Broadcast{Methods: []string{"FLUSH"}})}, 1, 1, 3},
	}, func(t *testing.T, c reach) {
		p, members := startPool(t, 3, c.tweaks...)
		for method, want := range map[string]int64{"PURGE": c.purge, "BAN": c.ban, "FLUSH": c.flush} {
			p.dial().send(request(method + " /")).wantStatus(http.StatusOK)
			equal(t, method, members[0].hits.Swap(0)+members[1].hits.Swap(0)+members[2].hits.Swap(0), want)
		}
	})
}

func TestBroadcast_SaysWhetherAllDidIt(t *testing.T) {
	type verdict struct {
		statuses     []int
		out          func(*balancer.Pool)
		status       int
		body, counts string
	}
	down := func(p *balancer.Pool) { p.SetHealthy("b0", false) }
	drain := func(p *balancer.Pool) { must(t, p.SetDraining("b0", true)) }
	const oneFailed = "502 Bad Gateway: 1 of 2 backends did not do it\n"
	onCases(t, map[string]verdict{
		"one had it":            {[]int{404, 200, 412}, nil, 200, "said 200", "done=3, failed=0, out=0"},
		"none had it":           {[]int{404, 404}, nil, 404, "said 404", "done=2, failed=0, out=0"},
		"all refuse":            {[]int{405, 405}, nil, 405, "said 405", "done=0, failed=2, out=0"},
		"one refuses":           {[]int{403, 200}, nil, 502, oneFailed, "done=1, failed=1, out=0"},
		"one redirects":         {[]int{302, 200}, nil, 502, oneFailed, "done=1, failed=1, out=0"},
		"one is unreachable":    {[]int{0, 200}, nil, 502, oneFailed, "done=1, failed=1, out=0"},
		"down":                  {[]int{0, 200}, down, 200, "said 200", "done=1, failed=0, out=1"},
		"down, and failing":     {[]int{503, 200}, down, 200, "said 200", "done=1, failed=0, out=1"},
		"draining":              {[]int{200, 200}, drain, 200, "said 200", "done=2, failed=0, out=0"},
		"draining, and failing": {[]int{500, 200}, drain, 502, oneFailed, "done=1, failed=1, out=0"},
		"draining, and stopped": {[]int{0, 200}, drain, 200, "said 200", "done=1, failed=0, out=1"},
		"all down":              {[]int{0}, down, 502, "502 Bad Gateway: 1 of 1 backends did not do it\n", "done=0, failed=1, out=0"},
	}, func(t *testing.T, c verdict) {
		p := startProxy(t, answering(t, c.statuses...), spreading)
		if c.out != nil {
			c.out(p.Pools()[0])
		}
		got := purge(p)
		equal(t, "the answer", fmt.Sprint(got.status(), got.body), fmt.Sprint(c.status, c.body))
		equal(t, "the counts", got.get("Kwise-Broadcast"), c.counts)
		equal(t, "the logged status", p.logged(0).Status, c.status)
		equal(t, "the logged error", p.logged(0).Error == "broadcast_failed", !strings.Contains(c.counts, "failed=0"))
		equal(t, "misses", p.counters().BroadcastMisses, uint64(strings.Count(c.counts, "out=1")))
		equal(t, "whether b0 is named", strings.Contains(p.events.String(), "b0"), !strings.HasSuffix(c.counts, "failed=0, out=0"))
	})
}

func TestBroadcast_PassesOnA204WithoutALength(t *testing.T) {
	t.Parallel()
	client := startProxy(t, answering(t, 204, 204), spreading).dial()
	for range 2 {
		got := client.send(request("PURGE /")).head()
		equal(t, "the status and length", fmt.Sprint(got.status(), got.get("Content-Length")), "204")
	}
}

func TestBroadcast_ReachesEveryAddressOfAName(t *testing.T) {
	t.Parallel()
	d := startNamed(t, startHosts(t, 2), time.Hour, appAt(1, 2, 3))
	for _, protocol := range []tweak{spreading, withHTTP2Backends} {
		d.reload(spreading, protocol)
		equal(t, "the counts", purge(d.testProxy).get("Kwise-Broadcast"), "done=2, failed=0, out=1")
	}
}

func TestBroadcast_OnlyForListedClients(t *testing.T) {
	t.Parallel()
	from := withBroadcast(proxy.Broadcast{From: []netip.Prefix{netip.MustParsePrefix("::ffff:10.0.0.0/104")}})
	p, members := startPool(t, 2, from)
	equal(t, "with a forged address", purge(p, "X-Forwarded-For: 10.0.0.1").status(), http.StatusForbidden)
	p.reload(withTrusted("127.0.0.1/32"))
	equal(t, "from outside", purge(p, "X-Forwarded-For: 10.0.0.1, 192.0.2.1").status(), http.StatusForbidden)
	equal(t, "requests that arrived", members[0].hits.Load()+members[1].hits.Load(), 0)
	equal(t, "from inside", purge(p, "X-Forwarded-For: 10.0.0.1").get("Kwise-Broadcast"), "done=2, failed=0, out=0")
}

func TestBroadcast_CarriesABodyUpToItsLimit(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		bodies := make(chan string, 3)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			bodies <- r.Header.Get("X-Ban") + r.Header.Get("Expect") + string(body)
			w.Header().Set("X-Banned", "yes")
			flush(w, "banned")
		}, spreading, withPool(func(pool *proxy.Pool) {
			for _, name := range []string{"b1", "b2"} {
				twin := pool.Backends[0]
				twin.Name = name
				pool.Backends = append(pool.Backends, twin)
			}
		}))
		rig.transport.ExpectContinueTimeout = patience
		for _, size := range []int{0, 10, 64 << 10, 64<<10 + 1} {
			for _, declared := range []bool{true, false} {
				sent := strings.Repeat("x", size)
				req := rig.request("BAN", "/", strings.NewReader(sent))
				if !declared {
					req = rig.request("BAN", "/", io.MultiReader(strings.NewReader(sent)))
				}
				req.Header.Set("X-Ban", "news")
				req.Header.Set("Expect", "100-continue")
				if size > 64<<10 {
					rig.fetch(req, http.StatusRequestEntityTooLarge)
					equal(t, "requests that arrived", len(bodies), 0)
					continue
				}
				resp, body := rig.fetch(req, http.StatusOK)
				equal(t, "the response", resp.Header.Get("X-Banned")+" "+body, "yes banned")
				for range 3 {
					equal(t, "whether the body arrived", receive(t, "a copy", bodies) == "news"+sent, true)
				}
			}
		}
	})
}

func TestBroadcast_IsRepeatedOnAConnectionThatWasClosed(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	client := startProxy(t, withBackends(backend.addr), spreading).dial()
	client.send(request("PURGE /a"))
	first := backend.accept()
	first.head()
	first.send(okWith("a"))
	client.wantStatus(http.StatusOK)

	client.send(request("PURGE /b"))
	first.head()
	first.Close()
	second := backend.accept()
	second.head()
	second.send(okWith("b"))
	equal(t, "the body", client.wantStatus(http.StatusOK).body, "b")
}

// hanging returns a backend that answers only once release is closed, and its count of requests.
func hanging(t *testing.T, release <-chan struct{}) (tweak, *atomic.Int64) {
	var arrived atomic.Int64
	return withBackends(serveHTTP(t, func(_ http.ResponseWriter, r *http.Request) {
		arrived.Add(1)
		select {
		case <-release:
		case <-r.Context().Done():
		}
	})), &arrived
}

func TestBroadcast_ABackendThatHangsFailsItUnlessItIsDown(t *testing.T) {
	t.Parallel()
	stuck, _ := hanging(t, nil)
	p := startProxy(t, stuck, answering(t, 200), spreading)
	p.Pools()[0].SetHealthy("b0", false)
	equal(t, "while it is down", purge(p).get("Kwise-Broadcast"), "done=1, failed=0, out=1")
	p.Pools()[0].SetHealthy("b0", true)
	p.reload(withTimeouts(proxy.Timeouts{Response: 100 * time.Millisecond}))
	equal(t, "while it is up", purge(p).status(), http.StatusBadGateway)
}

func TestBroadcast_RunningOutOfTimeDoesNotShowThatADrainingBackendHasStopped(t *testing.T) {
	t.Parallel()
	p := startProxy(t, withBackends(newRawBackend(t).addr), answering(t, 200), spreading, withPool(func(p *proxy.Pool) {
		p.Backends[0].TLS, p.Connections.ConnectTimeout = true, time.Minute
	}), withTimeouts(proxy.Timeouts{Response: 200 * time.Millisecond}))
	must(t, p.Pools()[0].SetDraining("b0", true))
	equal(t, "the status", purge(p).status(), http.StatusBadGateway)
}

func TestBroadcast_OneClientsFloodWaitsAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	const flood, slots = 300, 256
	release := make(chan struct{})
	stuck, arrived := hanging(t, release)
	p := startProxy(t, stuck, spreading, withTrusted("127.0.0.1/32"))
	var clients []*wire
	for i := range flood {
		clients = append(clients, p.dial().send(request("PURGE /", fmt.Sprintf("X-Forwarded-For: 2001:db8::%x", i))))
	}
	testkit.Eventually(t, "the flood to fill its slots", func() bool { return arrived.Load() >= slots })
	clients = append(clients, p.dial().send(request("PURGE /", "X-Forwarded-For: 192.0.2.1")))
	testkit.Eventually(t, "another client's purge to arrive", func() bool { return arrived.Load() > slots })
	equal(t, "purges at the backend", arrived.Load(), slots+1)

	// Those that wait are sent even though their clients have left.
	for _, client := range clients[:flood] {
		client.reset()
	}
	close(release)
	clients[flood].wantStatus(http.StatusOK)
	testkit.Eventually(t, "every purge to arrive", func() bool { return arrived.Load() == flood+1 })
}

func TestBroadcast_ThoseThatWaitCountTowardsMemory(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		const purges, size = 20, 60 << 10
		var arrived atomic.Int64
		release := make(chan struct{})
		rig := newHTTPRig(t, p, func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			arrived.Add(1)
			<-release
		}, spreading)
		var clients sync.WaitGroup
		for range purges {
			clients.Go(func() {
				rig.fetch(rig.request("BAN", "/", strings.NewReader(strings.Repeat("x", size))), http.StatusOK)
			})
		}
		testkit.Eventually(t, "the purges to arrive", func() bool { return arrived.Load() == purges })
		if held := rig.Counters().MemoryHeld; held < purges*size {
			t.Errorf("%d bodies of %d bytes count as %d", purges, size, held)
		}
		close(release)
		clients.Wait()
		rig.wantNothingHeld()
	})
}

func TestBroadcast_KeepsItsConnectionInStep(t *testing.T) {
	t.Parallel()
	p := startProxy(t, answering(t, 200, 200), spreading)
	client := p.dial().send(
		request("PURGE /a"),
		request("BAN /b", "Content-Length: 4"), "GET ",
		request("BAN /c", "Transfer-Encoding: chunked", "Trailer: X-Sum"), chunk("GET "), "0\r\nX-Sum: 1\r\n\r\n",
		request("PURGE /d", "Connection: upgrade", "Upgrade: websocket"),
		"PURGE /e HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
		"BAN /f HTTP/1.0\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\nGET ",
	)
	for range 6 {
		got := client.wantStatus(http.StatusOK)
		equal(t, "the answer", got.body+", "+got.get("Kwise-Broadcast"), "said 200, done=2, failed=0, out=0")
	}
	client.wantClosed()
}

func TestBroadcast_EndsAtAShutdown(t *testing.T) {
	t.Parallel()
	stuck, arrived := hanging(t, nil)
	p := startProxy(t, stuck, spreading, withTimeouts(proxy.Timeouts{Response: time.Hour}))
	p.dial().send(request("PURGE /"))
	testkit.Eventually(t, "the purge to arrive", func() bool { return arrived.Load() == 1 })
	p.stop()
	testkit.Eventually(t, "the purge to end", func() bool { return p.counters().Failures["broadcast_failed"] == 1 })
}

// A chunked request counts towards a jam only once its body has been sent.
func TestAStuckBackendIsPassedOverForUploadsToo(t *testing.T) {
	t.Parallel()
	var uploaded atomic.Int64
	stuck := serveHTTP(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		uploaded.Add(1)
		<-r.Context().Done()
	})
	p := startProxy(t, withKey("header:X-Key"), withBackends(stuck), answering(t, 200),
		withPool(func(p *proxy.Pool) { p.Balancer.MaxImbalance = 2 }))
	key := p.keyFor("b0")
	for i := range int64(8) {
		p.dial().send(request("POST /", "X-Key: "+key, "Transfer-Encoding: chunked"), chunk("body"), "0\r\n\r\n")
		testkit.Eventually(t, "an upload to arrive", func() bool { return uploaded.Load() > i })
	}
	testkit.Eventually(t, "the backend to be jammed", func() bool { return p.Pools()[0].Explain([]byte(key)).Cause == "jammed" })
	equal(t, "the next response", p.dial().ask(key).body, "said 200")
	equal(t, "its logged cause", p.logged(0).Diverted, "jammed")
}
