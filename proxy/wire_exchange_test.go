package proxy_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy"
)

// wantOnlyStatus checks that the first request is all that was counted, and
// that it was counted and logged under status.
func (p *testProxy) wantOnlyStatus(status int) {
	p.t.Helper()
	equal(p.t, "logged status", p.logged(0).Status, status)
	var want [5]uint64
	want[status/100-1] = 1
	equal(p.t, "counts by status class", p.counters().Statuses, want)
}

func TestWire_InterimResponsesAreRelayed(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p)
		client, server := rig.open(get)
		server.message()
		for _, status := range []string{"103 Early Hints", "102 Processing", "103 Early Hints"} {
			server.send(response(status, "Link: </a.css>", "Keep-Alive: timeout=1", "Link: </b.js>"))
			got := client.head()
			equal(t, "interim head", got.start+" "+got.except(), "HTTP/1.1 "+status+" Link: </a.css>|Link: </b.js>")
		}
		server.send(okWith("final"))
		equal(t, "final fields", client.wantStatus(200).except(), "Content-Length: 5")
		rig.wantOnlyStatus(200)
		wantInStep(t, client, server)
	})
}

func TestWire_EndlessInterimResponsesGet502(t *testing.T) {
	t.Parallel()
	client, server := newRawRig(t, direct).open(get)
	server.message()
	server.send(strings.Repeat(response("102 Processing"), 1000))
	got := client.head()
	for got.status() == 102 {
		got = client.head()
	}
	equal(t, "final status", got.status(), 502)
}

func TestWire_ExpectIsTheBackendsToAnswer(t *testing.T) {
	head := request("POST /", "Expect: 100-continue", lengthOf("data"))
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		t.Run("continue, then 401", func(t *testing.T) {
			rig := newRawRig(t, p)
			client, server := rig.open(head)
			equal(t, "Expect", server.head().get("Expect"), "100-continue")
			server.send(response("100 Continue"))
			equal(t, "interim status", client.head().status(), 100)
			client.send("data")
			wantNext(t, server, "data")
			server.send(response("401 Unauthorized", lengthOf("")))
			client.wantStatus(401)
			rig.wantOnlyStatus(401)
		})
		t.Run("401 at once", func(t *testing.T) {
			rig := newRawRig(t, p)
			client, server := rig.open(head)
			server.head()
			server.send(response("401 Unauthorized", lengthOf("who?")), "who?")
			equal(t, "body", client.wantStatus(401).body, "who?")
			rig.wantOnlyStatus(401)
			server.wantClosed() // it is still owed a body
		})
		t.Run("the client stops waiting", func(t *testing.T) {
			client, server := newRawRig(t, p).open(head)
			server.head()
			client.send("data")
			wantNext(t, server, "data")
			server.send(okWith("done"))
			equal(t, "body", client.wantStatus(200).body, "done")
		})
	})
}

func TestWire_AnswerBeforeTheUploadEndsReachesTheClient(t *testing.T) {
	const size = 1 << 30
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for name, then := range map[string]func(*wire){"backend stops reading": func(*wire) {}, "backend closes": func(w *wire) { w.Close() }} {
			t.Run(name, func(t *testing.T) {
				rig := newRawRig(t, p)
				client, server := rig.open(request("POST /", fmt.Sprint("Content-Length: ", size)))
				sent := inBackground(t, func() error { return sendNoise(client, size) })
				server.head()
				wantNext(t, server, string(noise()[:100_000]))
				then(server.send(response("413 Content Too Large", lengthOf("too big")), "too big"))
				equal(t, "body", client.wantStatus(413).body, "too big")
				rig.wantOnlyStatus(413)
				client.reset()
				equal(t, "the upload was cut short", sent() != nil, true)
			})
		}
	})
}

func TestWire_EarlyAnswerReachesAClientThatReadsOnlyAfterItsUpload(t *testing.T) {
	t.Parallel()
	const size = 32 << 20
	client, server := newRawRig(t, direct).open(request("POST /", fmt.Sprint("Content-Length: ", size)))
	server.head()
	server.send(response("413 Content Too Large", lengthOf("")))
	must(t, sendNoise(client, size))
	client.wantStatus(413)
}

func TestWire_UnreadBodyIsNeverTheNextRequest(t *testing.T) {
	inner := request("GET /smuggled")
	type testCase struct {
		target string
		status int
	}
	onCases(t, map[string]testCase{
		"no route": {"/nowhere", 404}, "over the limit": {"/small", 413}, "no connection": {"/dead", 502}, "backend refuses": {"/web", 403},
	}, func(t *testing.T, c testCase) {
		backend := serveHTTP(t, func(w http.ResponseWriter, _ *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			w.WriteHeader(http.StatusForbidden)
		})
		dead := deadAddr(t)
		for _, framing := range []struct{ field, first, rest string }{
			{lengthOf(inner), inner, ""},
			{lengthOf(inner), "", inner},
			{lengthOf("12" + inner), "12", inner},
			{chunked, "2\r\n12\r\n" + fmt.Sprintf("%x\r\n", len(inner)), inner + "\r\n" + lastChunk},
		} {
			p := startProxy(t, withBackends(backend), func(o *proxy.Options) {
				o.Pools = append(o.Pools, newPool("dead", proxy.Backend{Address: dead}))
				o.Routes = []proxy.Route{
					{PathPrefix: "/web", Pool: "web"}, {PathPrefix: "/small", Pool: "dead", MaxBodyBytes: 1}, {PathPrefix: "/dead", Pool: "dead"},
				}
				if framing.field == chunked {
					o.Routes[1].Pool = "web"
				}
			})
			client := p.dial().send(request("POST "+c.target, framing.field), framing.first)
			if got := client.message(); got.status() != c.status && (framing.field != chunked || got.status() != 403) {
				t.Fatalf("got %q, want status %d", got.start, c.status)
			}
			_, _ = io.WriteString(client, framing.rest+request("GET /last", "Connection: close")) // closing is allowed
			rest := client.rest()
			p.stop()
			if strings.Count(rest, "HTTP/1.1 ") > 1 || strings.Contains(p.access.String(), "smuggled") {
				t.Errorf("with %+q the body was served as a request: %q", framing, rest)
			}
		}
	})
}

func TestWire_HTTP10ClientGetsNoChunksOrInterimResponses(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p)
		client, server := rig.open(lines("GET / HTTP/1.0", "Connection: keep-alive"))
		got := server.message()
		equal(t, "request line", got.start, "GET / HTTP/1.1")
		equal(t, "Host", got.get("Host"), rig.backend.addr)
		server.send(response("103 Early Hints"), response("200 OK", chunked), chunk("one"), chunk("two"), lines("0", "X-Sum: 1"))
		got = client.head()
		equal(t, "status", got.status(), 200)
		equal(t, "Transfer-Encoding", got.get("Transfer-Encoding"), "")
		body, err := io.ReadAll(client)
		must(t, err)
		equal(t, "body", string(body), "onetwo")
	})
}

func TestWire_ClientConnectionPersistsOnlyAsAgreed(t *testing.T) {
	type testCase struct{ head, connection string }
	onCases(t, map[string]testCase{
		"1.0":            {lines("GET / HTTP/1.0"), "close"},
		"1.0 keep-alive": {lines("GET / HTTP/1.0", "Connection: Keep-Alive"), "keep-alive"},
		"1.1":            {get, ""},
		"1.1 close":      {request("GET /", "Connection: x-hop, Close"), "close"},
	}, func(t *testing.T, c testCase) {
		rig := newRawRig(t, direct)
		client, server := rig.open(c.head)
		equal(t, "Connection at the backend", server.message().get("Connection"), "")
		server.send(okWith("hi"))
		equal(t, "Connection", strings.ToLower(client.wantStatus(200).get("Connection")), c.connection)
		if c.connection == "close" {
			client.wantClosed()
			client = rig.dial()
		}
		wantInStep(t, client, server)
	})
}

func TestWire_PipelinedRequestsAreAnsweredInOrder(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		client, server := newRawRig(t, p).open(get, request("POST /", lengthOf(get)), get, "\r\n",
			request("POST /", chunked), chunk("abc"), lastChunk, request("HEAD /"), request("GET /next"))
		for i, body := range []string{"", get, "abc"} {
			equal(t, "request body", server.message().body, body)
			server.send(response("103 Early Hints"), okWith(fmt.Sprint(i)))
			// Reading now proves that the response does not wait for the next one.
			equal(t, "interim status", client.head().status(), 103)
			equal(t, "response body", client.wantStatus(200).body, fmt.Sprint(i))
		}
		equal(t, "request line", server.message().start, "HEAD / HTTP/1.1")
		server.send(response("200 OK", "Content-Length: 7"))
		equal(t, "status", client.head().status(), 200)
		answerNext(t, client, server)
	})
}

func TestWire_LongPipelineCrossesBufferBoundaries(t *testing.T) {
	t.Parallel()
	const count = 300
	p := startProxy(t, withBackends(serveHTTP(t, func(w http.ResponseWriter, r *http.Request) { flush(w, r.URL.Path) })))
	var all strings.Builder
	for i := range count {
		all.WriteString(request(fmt.Sprint("GET /", i), "X-Pad: "+strings.Repeat("x", i)))
	}
	client := p.dial().send(all.String())
	for i := range count {
		equal(t, "body", client.wantStatus(200).body, fmt.Sprint("/", i))
	}
}

func TestWire_ConnectionsSurviveLongPauses(t *testing.T) {
	t.Parallel()
	const pause = 1600 * time.Millisecond // a connection gives up its buffers after a second
	var pairs [][2]*wire
	for _, p := range http1Paths {
		client, server := newRawRig(t, p).open(request("GET /next"))
		answerNext(t, client, server)
		pairs = append(pairs, [2]*wire{client, server})
	}
	rig := newRawRig(t, direct)
	silent := rig.dial()
	time.Sleep(pause)
	for _, pair := range pairs {
		wantInStep(t, pair[0], pair[1])
		pair[0].send("G")
	}
	time.Sleep(pause)
	for _, pair := range pairs {
		answerNext(t, pair[0].send(request("ET /next")), pair[1])
	}
	answerNext(t, silent.send(request("GET /next")), rig.backend.accept())
}

func TestWire_HalfClosingClientGetsItsResponses(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p)
		client, server := rig.open(request("GET /next"))
		answerNext(t, client, server) // so that no handshake uses up the time that a half-close leaves
		client.send(request("POST /", lengthOf("data")), "data", request("GET /next")).closeWrite()
		equal(t, "request body", server.message().body, "data")
		server.send(okWith("first"))
		equal(t, "response body", client.wantStatus(200).body, "first")
		answerNext(t, client, server)
		client.wantClosed()
	})
}

func TestWire_ClientLeavingClosesTheSilentBackend(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for name, c := range map[string]struct {
			request, response string
			leave             func(*wire)
		}{
			"GET":             {request: get},
			"reset":           {request: get, leave: (*wire).reset},
			"POST":            {request: request("POST /", lengthOf("data")) + "data"},
			"streamed POST":   {request: request("POST /", chunked) + chunk(string(noise()[:70_000])) + lastChunk},
			"pipelined":       {request: get + get},
			"between events":  {request: get, response: response("200 OK", chunked)},
			"in a large body": {request: get, response: response("200 OK", "Content-Length: 10000000")},
		} {
			rig := newRawRig(t, p)
			client, server := rig.open(c.request)
			server.message()
			if c.response != "" {
				server.send(c.response)
				client.head()
			}
			if c.leave != nil {
				c.leave(client)
			}
			client.Close()
			defer func() { // all wait together
				server.wantClosed()
				equal(t, "logged reason of "+name, rig.logged(0).Error, "client_closed")
				equal(t, "backend connections of "+name, rig.backend.accepted.Load(), 1)
			}()
		}
	})
}

func TestWire_UnavailableUnreachableAndSilentBackends(t *testing.T) {
	check := func(rig *httpRig, status int, reason string) {
		rig.t.Helper()
		rig.fetch(rig.request("GET", "/", nil), status)
		rig.wantOnlyStatus(status)
		rig.wantFailure(reason)
		equal(rig.t, "logged reason", rig.logged(0).Error, reason)
	}
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, http.NotFound)
		must(t, rig.Pools()[0].SetDraining("b0", true))
		check(rig, 503, "no_backend")

		check(rigTo(t, p, p.pki(t), deadAddr(t)), 502, "connect_failed")

		var waiting atomic.Int32
		rig = newHTTPRig(t, p, func(_ http.ResponseWriter, r *http.Request) {
			waiting.Add(1)
			<-r.Context().Done()
			waiting.Add(-1)
		}, withTimeouts(proxy.Timeouts{Response: 300 * time.Millisecond}))
		check(rig, 504, "response_timeout")
		testkit.Eventually(t, "the backend's request to end", func() bool { return waiting.Load() == 0 })
	})
}

func TestWire_StallsTimeOut(t *testing.T) {
	const short = 300 * time.Millisecond
	huge := fmt.Sprint("Content-Length: ", 1<<30)
	stalls := map[string]func(*testing.T, *rawRig){
		"in the request head": func(_ *testing.T, rig *rawRig) {
			rig.reload(func(o *proxy.Options) { o.Limits.HeadTimeout = time.Second })
			rig.dial().send("GET / HTTP/1.1\r\nHo").wantStatus(408)
			rig.wantFailure("head_timeout")
		},
		"in the upload": func(t *testing.T, rig *rawRig) {
			client, server := rig.open(request("POST /", chunked), chunk("part"))
			client.wantStatus(408)
			wantBroken(t, server.body(server.head()))
			rig.wantFailure("client_timeout")
		},
		"backend takes no upload": func(t *testing.T, rig *rawRig) {
			client, _ := rig.open(request("POST /", huge))
			sent := inBackground(t, func() error { return sendNoise(client, 1<<30) })
			client.wantStatus(504)
			client.reset()
			equal(t, "the upload was cut short", sent() != nil, true)
		},
		"in the response head": func(_ *testing.T, rig *rawRig) {
			rig.reload(withTimeouts(proxy.Timeouts{Response: short}))
			client, server := rig.open(get)
			server.send("HTTP/1.1 200 OK\r\nContent-")
			client.wantStatus(504)
		},
		"in the response body": func(t *testing.T, rig *rawRig) {
			client, server := rig.open(get)
			server.message()
			server.send(response("200 OK", chunked), chunk("part"))
			wantBroken(t, client.body(client.head()))
			server.wantClosed()
			rig.wantFailure("body_timeout")
		},
		"client takes no response": func(t *testing.T, rig *rawRig) {
			_, server := rig.open(get)
			server.message()
			equal(t, "the download was cut short", sendNoise(server.send(response("200 OK", huge)), 1<<30) != nil, true)
			testkit.Eventually(t, "the client's connection to close", func() bool { return rig.Counters().Connections == 0 })
		},
	}
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for name, stall := range stalls {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				stall(t, newRawRig(t, p, withTimeouts(proxy.Timeouts{Body: short})))
			})
		}
	})
}

func TestWire_TimeoutsMeasureStallsNotTotalTime(t *testing.T) {
	t.Parallel()
	const (
		timeout = 2 * time.Second
		steps   = 25
		burst   = 100_000 // enough to start splicing
	)
	var checks []func()
	drip := func(from, to *wire) {
		sent := inBackground(t, func() error {
			err := sendNoise(from, burst)
			for i := 0; i < steps && err == nil; i++ {
				time.Sleep(timeout / 20)
				_, err = from.Write(noise()[burst+i:][:1])
			}
			return err
		})
		got := inBackground(t, func() error { return checkNoise(io.LimitReader(to, burst+steps), burst+steps) })
		checks = append(checks, func() { must(t, errors.Join(sent(), got())) })
	}
	for _, p := range http1Paths {
		rig := newRawRig(t, p, withTimeouts(proxy.Timeouts{Response: timeout, Body: timeout, Tunnel: timeout}),
			func(o *proxy.Options) { o.Limits.HeadTimeout, o.Limits.IdleTimeout = timeout, timeout })
		client, server := rig.open(request("POST /", "Content-Length: 1000000"))
		server.head()
		drip(client, server)

		client, server = rig.open(get)
		server.message()
		server.send(response("200 OK", "Content-Length: 1000000"))
		client.head()
		drip(server, client)

		drip(rig.tunnel())
		client, server = rig.tunnel()
		drip(server, client)
	}
	for _, check := range checks {
		check()
	}
}
