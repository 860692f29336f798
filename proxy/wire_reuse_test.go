package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"kwise/proxy"
)

// settle lets what was just written cross the loopback interface, which on
// some systems it has not done when the write returns.
func settle() { time.Sleep(20 * time.Millisecond) }

func TestWire_POSTAfterTheBackendClosedAnIdleConnection(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p)
		client, server := rig.open(request("GET /next"))
		answerNext(t, client, server)
		for _, end := range []func(*wire){
			func(w *wire) { w.Close() },
			(*wire).reset,
			(*wire).closeWrite,
			func(w *wire) { w.send(response("408 Request Timeout", "Connection: close")).Close() },
		} {
			settle()
			end(server)
			settle()
			client.send(request("POST /", lengthOf("order")), "order")
			server = rig.backend.accept()
			equal(t, "request body", server.message().body, "order")
			server.send(okWith("placed"))
			equal(t, "response body", client.wantStatus(200).body, "placed")
		}
	})
}

// retryRig is a rawRig whose requests have a second backend to go to, which
// answers with their method and body.
func retryRig(t *testing.T) (rig *rawRig, keyField string) {
	second := serveHTTP(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		flush(w, r.Method+" "+string(body))
	})
	rig = newRawRig(t, direct, withBackends(second), withKey("header:X-Key"))
	return rig, "X-Key: " + rig.keyFor("b0")
}

func TestWire_SentRequestIsRetriedOnlyIfIdempotentAndReplayable(t *testing.T) {
	type testCase struct {
		method, body string
		chunked      bool
		retried      bool
	}
	medium, large := string(noise()[:30_000]), string(noise()[:100_000])
	onCases(t, map[string]testCase{
		"GET":               {method: "GET", retried: true},
		"DELETE":            {method: "DELETE", retried: true},
		"OPTIONS":           {method: "OPTIONS", retried: true},
		"small PUT":         {method: "PUT", body: "data", retried: true},
		"medium PUT":        {method: "PUT", body: medium, retried: true},
		"chunked PUT":       {method: "PUT", body: medium, chunked: true, retried: true},
		"large PUT":         {method: "PUT", body: large},
		"large chunked PUT": {method: "PUT", body: large, chunked: true},
		"POST":              {method: "POST", body: "order"},
		"empty POST":        {method: "POST"},
		"PATCH":             {method: "PATCH", body: "x"},
		"unknown method":    {method: "get"},
	}, func(t *testing.T, c testCase) {
		for _, reused := range []bool{false, true} {
			rig, key := retryRig(t)
			req := request(c.method+" /", key, lengthOf(c.body)) + c.body
			if c.chunked {
				req = request(c.method+" /", key, chunked) + chunk(c.body) + lastChunk
			}
			var client, server *wire
			if reused {
				client, server = rig.open(request("GET /next", key))
				answerNext(t, client, server)
				client.send(req)
			} else {
				client, server = rig.open(req)
			}
			server.message()
			server.Close()
			if !c.retried {
				client.wantStatus(502)
				rig.wantFailure("backend_closed")
				equal(t, "connections to the first backend", rig.backend.accepted.Load(), 1)
				continue
			}
			if reused { // the close may have been that of an idle connection
				server = rig.backend.accept()
				equal(t, "repeated body", server.message().body, c.body)
				server.Close()
			}
			equal(t, "what the second backend got", client.wantStatus(200).body, c.method+" "+c.body)
		}
	})
}

func TestWire_UnsentRequestIsAlwaysRetried(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		const size = 300_000
		dead := deadAddr(t)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) { flush(w, fmt.Sprint(checkNoise(r.Body, size))) },
			withBackends(dead), withKey("header:X-Key"))
		req := rig.request("POST", "/", strings.NewReader(string(noise()[:size])))
		req.Header.Set("X-Key", rig.keyFor("b1"))
		_, body := rig.fetch(req, 200)
		equal(t, "the backend's check of the body", body, "<nil>")
		equal(t, "attempts", rig.logged(0).Attempts, 2)
	})
}

func TestWire_NoRetryOnceTheBackendMayHaveActed(t *testing.T) {
	onCases(t, map[string]string{
		"half a status line": "HTTP/1.1 2", "half a head": "HTTP/1.1 200 OK\r\nX-A: 1\r\n", "interim response": response("102 Processing"),
	}, func(t *testing.T, sent string) {
		rig, key := retryRig(t)
		client, server := rig.open(lines("GET / HTTP/1.0", key))
		server.message()
		server.send(sent).Close()
		client.wantStatus(502)
	})
}

func TestWire_NoRetryOfAHalfSentBodyOrAfterATimeout(t *testing.T) {
	t.Parallel()
	rig, key := retryRig(t)
	client, server := rig.open(request("PUT /", key, "Content-Length: 100"), "part")
	wantNext(t, server.body(server.head()), "part")
	server.Close()
	client.wantStatus(502)

	rig.reload(withTimeouts(proxy.Timeouts{Response: 200 * time.Millisecond}))
	rig.dial().send(request("GET /", key)).wantStatus(504)
	equal(t, "retries", rig.counters().Retries, 0)
}

func TestWire_StrayBytesNeverReachAnotherClient(t *testing.T) {
	type testCase struct{ method, answer, later string }
	stray := okWith("someone else's")
	onCases(t, map[string]testCase{
		"while idle":            {"GET", okWith("first"), stray},
		"behind the body":       {"GET", okWith("first") + stray, ""},
		"behind a large body":   {"GET", okWith(string(noise()[:60_000])) + stray, ""},
		"behind the last chunk": {"GET", response("200 OK", chunked) + lastChunk + stray, ""},
		"as a body of HEAD":     {"HEAD", okWith(stray), ""},
		"as a late body":        {"HEAD", response("200 OK", lengthOf(stray)), stray},
		"as a body of 304":      {"GET", response("304 Not Modified", lengthOf(stray)) + stray, ""},
		"promised by 204":       {"GET", response("204 No Content", lengthOf(stray)), ""},
		"Connection: close":     {"GET", response("200 OK", "Connection: close", lengthOf("")), ""},
		"HTTP/1.0":              {"GET", lines("HTTP/1.0 200 OK", lengthOf("")), ""},
	}, func(t *testing.T, c testCase) {
		for _, p := range []path{direct, {plain, https}} {
			rig := newRawRig(t, p)
			client, server := rig.open(request(c.method+" /", "Connection: close"))
			server.message()
			server.send(c.answer)
			if got := client.rest(); !strings.HasPrefix(got, "HTTP/1.1 ") || strings.Contains(got, "someone") {
				t.Errorf("the first client got %.300q", got)
			}
			if c.later != "" {
				server.send(c.later)
			}
			settle()
			client, second := rig.open(request("GET /next"))
			answerNext(t, client, second)
			server.wantClosed()
		}
	})
}

func TestWire_HalfReadResponseIsDiscardedWithItsConnection(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p)
		client, server := rig.open(get)
		server.message()
		server.send(response("200 OK", "Content-Length: 1000"), "part")
		wantNext(t, client.body(client.head()), "part")
		client.reset()
		rig.wantFailure("client_closed")
		client, second := rig.open(request("GET /next"))
		answerNext(t, client, second)
		server.wantClosed()
	})
}

func TestWire_ConcurrentClientsGetTheirOwnResponses(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			w.Header()["X-Id"] = r.Header["X-Id"]
			_, _ = w.Write(body)
		})
		var clients []func() error
		for c := range 6 {
			clients = append(clients, inBackground(t, func() error {
				for i := range 12 {
					id := fmt.Sprintf("[%d.%d]", c, i)
					body := strings.Repeat(id, i*i*50)
					req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, rig.url, strings.NewReader(body))
					req.Header.Set("X-Id", id)
					resp, err := rig.transport.RoundTrip(req)
					if err != nil {
						return err
					}
					got, err := io.ReadAll(resp.Body)
					resp.Body.Close()
					if err != nil || string(got) != body || resp.Header.Get("X-Id") != id {
						return fmt.Errorf("%s got %s for %s: %.40q, %w", id, resp.Status, resp.Header.Get("X-Id"), got, err)
					}
				}
				return nil
			}))
		}
		for _, wait := range clients {
			must(t, wait())
		}
	})
}
