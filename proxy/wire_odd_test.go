package proxy_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"kwise/proxy"
)

// bait is a body that would pass for a request if its framing were misread.
var bait = request("GET /smuggled")

func bareLF(head string) string { return strings.ReplaceAll(head, "\r\n", "\n") }

// Each odd request has bait for a body and a request right behind it. The backend's
// side of the test reads nothing but lines that end in CRLF.
func TestWire_OddRequestIsServedAndStaysInStep(t *testing.T) {
	type testCase struct{ sent, field string }
	sized := func(start string, fields ...string) string { return lines(start, append(fields, lengthOf(bait))...) }
	const host = "Host: example.test"
	post, inChunks := sized("POST / HTTP/1.1", host), request("POST /", chunked)
	cases := map[string]testCase{
		"bare LF":             {bareLF(post) + bait, host},
		"bare LF, chunked":    {bareLF(inChunks) + chunk(bait) + lastChunk, host},
		"bare LF, HTTP/1.0":   {bareLF(sized("POST / HTTP/1.0", host, "Connection: keep-alive")) + bait, host},
		"empty lines before":  {"\n\r\n\n" + post + bait, host},
		"runs of spaces":      {sized("POST  /  HTTP/1.1 ", host) + bait, host},
		"tabs":                {sized("POST\t/\tHTTP/1.1", host) + bait, host},
		"later minor version": {sized("POST / HTTP/1.2", host) + bait, host},
		"other scheme":        {sized("POST ws://other.test HTTP/1.1", host) + bait, "Host: other.test"},
		"odd port in target":  {sized("POST http://other.test:x/ HTTP/1.1", host) + bait, "Host: other.test:x"},
		"leading zeros":       {request("POST /", strings.Replace(lengthOf(bait), " ", " "+strings.Repeat("0", 30), 1)) + bait, host},
		"many options":        {sized("POST / HTTP/1.1", host, "Connection: "+strings.Repeat("a,", 100)) + bait, host},
		"odd chunk extension": {inChunks + strings.Replace(chunk(bait), "\r", ";a=\"\x01\"\r", 1) + lastChunk, host},
		"odd trailer":         {inChunks + chunk(bait) + "0\r\nX-A: \x01\r\n\r\n", host},
	}
	for _, name := range []string{"caf\xc3\xa9.test", "%2Frun%2Fdocker.sock", "[fe80::1%eth0]", "a.test:x", "a:1:2", "{host}", "a|b"} {
		cases["host "+name] = testCase{sized("POST / HTTP/1.1", "Host: "+name) + bait, "Host: " + name}
	}
	for _, field := range []string{
		"Content-Type: json\r\nContent-Type: application/json", "Authorization: a\r\nAuthorization: b", "Trailer: Content-Length, Host",
		"Trailer: a b", "Cookie: a=\x01", "X-A: \x1b[0m\x7f\v\f", "Expect: more", "Content-Type: multipart/form-data; boundary=",
	} {
		cases["field "+field] = testCase{sized("POST / HTTP/1.1", host, field) + bait, strings.ReplaceAll(field, "\r\n", "|")}
	}
	onCases(t, cases, func(t *testing.T, c testCase) {
		client, server := newRawRig(t, direct).open(c.sent, request("GET /next"))
		got := server.message()
		equal(t, "request line", got.start, "POST / HTTP/1.1")
		equal(t, "body", got.body, bait)
		if !strings.Contains(got.except()+"|", c.field+"|") {
			t.Errorf("the fields %q lack %q", got.fields, c.field)
		}
		server.send(okWith("first"))
		equal(t, "first response", client.wantStatus(200).body, "first")
		answerNext(t, client, server)
	})
}

func TestWire_BareLFInAHeadExcusesNoneInItsChunks(t *testing.T) {
	onCases(t, map[string]string{"size": "2\nab\r\n", "data": "2\r\nab\n", "trailer": "0\r\nX-A: 1\n\n", "end": "0\r\n\n"}, func(t *testing.T, bad string) {
		client, server := newRawRig(t, direct).open(bareLF(request("POST /", chunked)), chunk("good"))
		body := server.body(server.head())
		wantNext(t, body, "good")
		client.send(bad, bait).wantStatus(400)
		client.wantClosed()
		wantBroken(t, body)
	})
}

func TestWire_HarmlessOdditiesOfAResponseAreMended(t *testing.T) {
	const length = "Content-Length: 2"
	onCases(t, map[string]string{
		"bare LF":             bareLF(response("200 OK", "X-A: 1", length)),
		"mixed line ends":     "\nHTTP/1.1 200 OK\r\nX-A: 1\nContent-Length: 2\r\n\n",
		"no reason":           lines("HTTP/1.1 200", "X-A: 1", length),
		"empty reason":        lines("HTTP/1.1 200 ", "X-A: 1", length),
		"control in a reason": response("200 O\x00\x1bK", "X-A: 1", length),
		"spaces and tabs":     lines("HTTP/1.1 \t200\tOK", "X-A: 1", length),
		"later minor version": lines("HTTP/1.2 200 OK", "X-A: 1", length),
		"optional spaces":     response("200 OK", "X-A:1", "Content-Length: \t002 "),
		"one length thrice":   response("200 OK", "X-A: 1", length+", 2", length),
		"control in a value":  response("200 OK", "X-A: 1", "Set-Cookie: a=\x01", length),
		"many options":        response("200 OK", "X-A: 1", "Connection: "+strings.Repeat("a,", 100), length),
	}, func(t *testing.T, head string) {
		client, server := newRawRig(t, direct).open(get, request("GET /next"))
		server.message()
		server.send(head, "hi")
		got := client.wantStatus(200)
		equal(t, "status line", strings.TrimSuffix(got.start, "OK"), "HTTP/1.1 200 ")
		equal(t, "field, length and body", got.get("X-A")+got.get("Content-Length")+got.body, "12hi")
		answerNext(t, client, server)
	})
}

func TestWire_ResponseWithDoubtfulFramingIsItsConnectionsLast(t *testing.T) {
	body := chunk("hello") + lastChunk
	onCases(t, map[string]string{
		"short length, then chunks": response("200 OK", "Content-Length: 1", chunked) + body,
		"chunks, then long length":  response("200 OK", chunked, "Content-Length: 99") + body,
		"chunks in HTTP/1.0":        lines("HTTP/1.0 200 OK", "Connection: keep-alive", chunked) + body,
		"empty coding":              response("200 OK", "Transfer-Encoding:", lengthOf("hello")) + "hello",
		"other major version":       lines("HTTP/2.0 200 OK", lengthOf("hello")) + "hello",
	}, func(t *testing.T, resp string) {
		rig := newRawRig(t, direct)
		client, server := rig.open(get, request("GET /next"))
		server.message()
		server.send(resp)
		equal(t, "body", client.wantStatus(200).body, "hello") // which fails on two framings
		server.wantClosed()
		answerNext(t, client, rig.backend.accept())
	})
}

var upgradeWithBody = map[string]struct{ framing, first, rest string }{
	"whole":   {lengthOf(bait), bait, ""},
	"late":    {lengthOf(bait), bait[:5], bait[5:]},
	"chunked": {chunked, chunk(bait[:5]), chunk(bait[5:]) + lastChunk},
}

func TestWire_UpgradeWithABodyTunnelsBehindIt(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for name, c := range upgradeWithBody {
			for _, early := range []bool{false, true} {
				client, server := newRawRig(t, p).open(request("POST /exec", "Connection: Upgrade", "Upgrade: tcp", c.framing), c.first)
				got := server.head()
				equal(t, "Upgrade", got.get("Upgrade"), "tcp")
				switchOver := func() {
					server.send(response("101 UPGRADED", "Connection: Upgrade", "Upgrade: tcp"), "prompt")
					equal(t, "status", client.head().status(), 101)
					wantNext(t, client, "prompt")
				}
				if early {
					switchOver()
				}
				client.send(c.rest, "ls")
				body, err := io.ReadAll(server.body(got))
				must(t, err)
				equal(t, name+" body", string(body), bait)
				if c.framing == chunked {
					server.block()
				}
				if !early {
					switchOver()
				}
				client.closeWrite()
				equal(t, "bytes behind the body", server.rest(), "ls")
				server.send("files").closeWrite()
				equal(t, "answer", client.rest(), "files")
			}
		}
	})
}

func TestWire_DeclinedUpgradeWithABodyStaysInStep(t *testing.T) {
	t.Parallel()
	for name, c := range upgradeWithBody {
		client, server := newRawRig(t, direct).open(request("POST /exec", "Connection: Upgrade", "Upgrade: tcp", c.framing), c.first)
		got := server.head()
		client.send(c.rest, request("GET /next"))
		body, err := io.ReadAll(server.body(got))
		must(t, err)
		equal(t, name+" body", string(body), bait)
		if c.framing == chunked {
			server.block()
		}
		server.send(okWith("no"))
		equal(t, "answer", client.wantStatus(200).body, "no")
		next := server.message()
		equal(t, "next request, which the proxy has seen", next.start+next.get("X-Forwarded-For"), "GET /next HTTP/1.1127.0.0.1")
	}
}

func TestWire_BrokenBodyEndsItsTunnel(t *testing.T) {
	t.Parallel()
	client, server := newRawRig(t, direct).open(request("POST /", "Connection: Upgrade", "Upgrade: tcp", chunked), chunk("good"))
	body := server.body(server.head())
	wantNext(t, body, "good")
	server.send(upgradeResponse)
	equal(t, "status", client.head().status(), 101)
	client.send("zz\r\n", bait)
	equal(t, "rest of the body", wantBroken(t, body), "")
	client.wantClosed()
}

func TestWire_MaxForwardsCountsDown(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) { flush(w, "got "+r.Header.Get("Max-Forwards")) })
		for _, c := range []struct{ method, sent, want string }{
			{"OPTIONS", "5", "got 4"}, {"TRACE", "1", "got 0"}, {"OPTIONS", "010", "got 9"}, {"OPTIONS", "99999999999999999999", "got 2147483646"},
			{"OPTIONS", "-1", "got -1"}, {"GET", "0", "got 0"}, {"OPTIONS", "0", ""}, {"OPTIONS", "00", ""},
		} {
			req := rig.request(c.method, "/", nil)
			req.Header.Set("Max-Forwards", c.sent)
			_, body := rig.fetch(req, 200)
			equal(t, c.method+" with "+c.sent, body, c.want)
		}
	})
}

func TestWire_LastHopAnswersAndStaysInStep(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct)
	client, server := rig.open(request("TRACE /a", "Max-Forwards: 0", "Cookie: secret"), request("OPTIONS *", "Max-Forwards: 0", lengthOf(bait)), bait, request("GET /next"))
	got := client.wantStatus(200)
	equal(t, "echo", got.get("Content-Type")+" "+got.body, "message/http "+request("TRACE /a", "Max-Forwards: 0"))
	equal(t, "length for OPTIONS", client.wantStatus(200).get("Content-Length"), "0")
	answerNext(t, client, server)
	equal(t, "logged", rig.logged(0), accessLine{
		Client: "127.0.0.1", Method: "TRACE", Host: "example.test", Target: "/a", Protocol: "HTTP/1.1", Status: 200, Bytes: len(got.body),
	})

	client.send(request("OPTIONS /", "Max-Forwards: 0", chunked), chunk(bait), lastChunk).wantStatus(200)
	client.wantClosed()
}

func TestWire_TargetPastTheLimitGets414(t *testing.T) {
	onCases(t, map[string]string{
		"path":            request("GET /" + strings.Repeat("x", 3000)),
		"query, bare LF":  bareLF(request("GET /?" + strings.Repeat("x", 1<<20))),
		"with its fields": request("GET /"+strings.Repeat("x", 2000), "User-Agent: "+strings.Repeat("x", 100)),
	}, func(t *testing.T, head string) {
		rig := newRawRig(t, direct, func(o *proxy.Options) { o.Limits.MaxHeadBytes = 2048 })
		client := rig.dial().send(head)
		client.wantStatus(414)
		client.wantClosed()
		rig.wantFailure("target_too_long")
	})
}

func TestWire_PlainHTTPOnATLSPortIsToldSo(t *testing.T) {
	onCases(t, map[string]string{
		"GET": get, "bare LF": bareLF(get), "other method": request("PROPFIND /"),
		"large POST": request("POST /", "Content-Length: 200000") + strings.Repeat("x", 200000),
	}, func(t *testing.T, sent string) {
		rig := newRawRig(t, path{https, plain})
		client := rig.testProxy.dial().send(sent)
		equal(t, "answer", client.wantStatus(400).body, "400 Bad Request: plain HTTP was sent to a TLS port; use https://\n")
		client.wantClosed()
		rig.wantFailure("tls_handshake")
		equal(t, "backend connections", rig.backend.accepted.Load(), 0)
	})
}

func TestWire_UntidyPathsAreReadAlikeInEveryVersion(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) { flush(w, r.RequestURI) }, func(o *proxy.Options) {
			o.Routes[0].PathPrefix = "/repo"
		})
		for target, want := range map[string]string{"/repo/./Packages": "/repo/./Packages", "/a/../repo/b": "/repo/b"} {
			_, body := rig.fetch(rig.request("GET", target, nil), 200)
			equal(t, "what the backend gets for "+target, body, want)
		}
		rig.fetch(rig.request("GET", "/repo/../a", nil), 400)
	})
}
