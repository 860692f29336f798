package proxy_test

import (
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/proxy"
)

var oddTargets = []string{
	"/a//b%2Fc/%7e?x=1;y=2&z=%20+&", "/a/../b/./c", "/%2e%2E/x", "//other.test/x", "/?", "/??a=/../b", "/a;v=1/b", "/a%00b",
	"/a?b=%zz", "/a[0]?b[]=|^{}", "/a|b^c", "/caf\xc3\xa9?q=\xc3\xa9", "/a:b@c!$&'()*+,=",
}

func TestWire_TargetAndHostPassByteForByte(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p, withKey("query:z"), withKey("path"))
		client, server := rig.open(request("GET /next"))
		answerNext(t, client, server)
		for _, target := range append([]string{"/bad%zz%", "/a\\b"}, oddTargets...) {
			start := "GET " + target + " HTTP/1.1"
			client.send(lines(start, "Host: Example.TEST:8080"))
			got := server.message()
			equal(t, "request line", got.start, start)
			equal(t, "Host", got.get("Host"), "Example.TEST:8080")
			server.send(okWith(""))
			client.wantStatus(200)
		}
	})
}

func TestWire_AbsoluteTargetSuppliesHostAndRoute(t *testing.T) {
	onCases(t, map[string]struct{ target, want string }{
		"path":       {"http://named.test:81/a//b?c=%20", "/a//b?c=%20"},
		"no path":    {"http://named.test:81", "/"},
		"query only": {"http://named.test:81?a=/b", "/?a=/b"},
		"upper case": {"HTTPS://named.test:81/a", "/a"},
	}, func(t *testing.T, c struct{ target, want string }) {
		rig := newRawRig(t, direct, func(o *proxy.Options) { o.Routes[0].Host = "named.test" })
		_, server := rig.open(request("GET " + c.target))
		got := server.message()
		equal(t, "request line", got.start, "GET "+c.want+" HTTP/1.1")
		equal(t, "Host", got.get("Host"), "named.test:81")
		rig.dial().send(lines("GET http://other.test/ HTTP/1.1", "Host: named.test")).wantStatus(404)
	})
}

func TestWire_AnyMethodPasses(t *testing.T) {
	t.Parallel()
	client, server := newRawRig(t, direct).open(request("GET /next"))
	answerNext(t, client, server)
	for _, start := range []string{"OPTIONS *", "OPTIONS /", "PROPFIND /", "M-SEARCH /", "PATCH /", "DELETE /", "POST /", "get /"} {
		client.send(request(start))
		got := server.message()
		equal(t, "request line", got.start, start+" HTTP/1.1")
		equal(t, "Transfer-Encoding", got.get("Transfer-Encoding"), "")
		server.send(okWith(start))
		equal(t, "body", client.wantStatus(200).body, start)
	}
}

func TestWire_NoFieldIsInvented(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		client, server := newRawRig(t, p).open(request("POST /", lengthOf("hi")), "hi")
		equal(t, "request fields", server.message().except("X-Forwarded-", "Host:"), "Content-Length: 2")
		server.send(okWith("<html>"))
		equal(t, "response fields", client.wantStatus(200).except(), "Content-Length: 6")

		client.send(get)
		equal(t, "fields of a GET", server.message().except("X-Forwarded-", "Host:"), "")
		server.send(okWith(""))
		client.wantStatus(200)

		client.send(request("POST /", lengthOf("")))
		equal(t, "fields of an empty POST", server.message().except("X-Forwarded-", "Host:"), "Content-Length: 0")
	})
}

func TestWire_CookiesPassUnchanged(t *testing.T) {
	const cookie = `a="q"; j={"k":"v"}; flag;tight=1;  =x; sid=s 1`
	onCases(t, map[string]string{"ip": "127.0.0.1", "cookie:a": `"q"`, "cookie:j": `{"k":"v"}`, "cookie:later": "2"},
		func(t *testing.T, key string) {
			_, source, _ := strings.Cut(t.Name(), "/")
			rig := newRawRig(t, direct, withKey(source))
			client, server := rig.open(request("GET /", "Cookie: "+cookie, "Cookie: later=2"))
			equal(t, "Cookie", server.message().get("Cookie"), cookie+"|later=2")
			server.send(okWith(""))
			client.wantStatus(200)
			equal(t, "key", rig.logged(0).Key, key)
		})
}

func TestWire_FieldsKeepValuesOrderAndCase(t *testing.T) {
	shared := []string{
		"X-Many: 1", "ETag: \"x\"", "Content-Encoding: gzip", "x-many: 2", "Content-Type: a/b", "X-MANY: 3, 4", "Content-Encoding: br",
		"X-Many: 1", "under_score: 1", "X-Bytes: caf\xe9\t\"(x)\"", "Date: Mon, 01 Jan 2001 00:00:00 GMT",
	}
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		sent := append([]string{"User-Agent: a", "Authorization: Basic eDp5", "User-Agent: b"}, shared...)
		client, server := newRawRig(t, p).open(request("GET /", append([]string{"Keep-Alive: timeout=5", "X-Empty:"}, sent...)...))
		got := server.message()
		equal(t, "request fields", got.except("X-Forwarded-", "Host:", "X-Empty:"), strings.Join(sent, "|"))
		equal(t, "the empty field is kept", strings.Contains(got.except(), "X-Empty:"), true)

		sent = append([]string{"Set-Cookie: b=2; Expires=Wed, 21 Oct 2015 07:28:00 GMT", "Server: origin", `Set-Cookie: a={"k":1}`}, shared...)
		sent = append(sent, "set-cookie: b=3")
		server.send(response("299 Quite Fine", append([]string{"Keep-Alive: timeout=5", lengthOf("")}, sent...)...))
		got = client.message()
		equal(t, "status line", got.start, "HTTP/1.1 299 Quite Fine")
		equal(t, "response fields", got.except("Content-Length:"), strings.Join(sent, "|"))
	})
}

func TestWire_HopByHopFieldsStopHere(t *testing.T) {
	hops := []string{
		"X-Early: 1", "Connection: X-Hop, x-early", "X-Hop: 1", "x-hop: 2", "connection: ,\tX-SECOND ,keep-alive", "X-Second: 1",
		"Keep-Alive: timeout=5", "Proxy-Connection: keep-alive", "Upgrade: websocket", "X-Hopeful: 1",
	}
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		client, server := newRawRig(t, p).open(request("GET /", append([]string{"TE: gzip", "Proxy-Authorization: Basic eDp5"}, hops...)...))
		equal(t, "request fields", server.message().except("X-Forwarded-", "Host:"), "X-Hopeful: 1")
		server.send(response("200 OK", append([]string{"Proxy-Authenticate: Basic", lengthOf("")}, hops...)...))
		equal(t, "response fields", client.wantStatus(200).except("Content-Length:"), "X-Hopeful: 1")
	})
}

func TestWire_ConnectionCannotStripWhatTheProxyWrites(t *testing.T) {
	onCases(t, map[string]tweak{"stranger": withTrusted(), "trusted": withTrusted("127.0.0.0/8")}, func(t *testing.T, trust tweak) {
		rig := newRawRig(t, direct, trust, func(o *proxy.Options) { o.Routes[0].RequestHeaders.Set = map[string]string{"X-Ours": "1"} })
		_, server := rig.open(request("POST /", lengthOf(get),
			"Connection: X-Forwarded-For, x-forwarded-proto, X-Forwarded-Host, X-Ours, Host, Content-Length"), get)
		got := server.message()
		for name, want := range map[string]string{
			"X-Forwarded-For": "127.0.0.1", "X-Forwarded-Proto": "http", "X-Forwarded-Host": "example.test", "X-Ours": "1", "Host": "example.test",
		} {
			equal(t, name, got.get(name), want)
		}
		equal(t, "body", got.body, get)
	})
}

func TestWire_ForwardingFieldsOfAStrangerAreNotBelieved(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		seen := make(chan http.Header, 1)
		rig := newHTTPRig(t, p, func(_ http.ResponseWriter, r *http.Request) { seen <- r.Header },
			withTrusted("10.0.0.0/8"), withKey("header:X-Real-IP"), withKey("header:X-Forwarded-For"), withKey("ip"))
		req := rig.request("GET", "/", nil)
		req.Host = "example.test"
		for _, name := range []string{"X-Forwarded-For", "x-forwarded-for", "X_Forwarded_For", "X-Forwarded-Proto", "X-Forwarded-Host", "Forwarded", "X-Real-IP"} {
			req.Header[name] = []string{"192.0.2.1"}
		}
		rig.fetch(req, 200)
		got := receive(t, "the request", seen)
		if strings.Contains(fmt.Sprint(got), "192.0.2.1") {
			t.Errorf("the backend got the client's claim: %v", got)
		}
		scheme, _, _ := strings.Cut(rig.url, ":")
		equal(t, "X-Forwarded-For", got.Get("X-Forwarded-For"), "127.0.0.1")
		equal(t, "X-Forwarded-Proto", got.Get("X-Forwarded-Proto"), scheme)
		equal(t, "X-Forwarded-Host", got.Get("X-Forwarded-Host"), "example.test")
		equal(t, "key", rig.logged(0).Key, "127.0.0.1")
		equal(t, "logged client", rig.logged(0).Client, "127.0.0.1")
	})
}

func TestWire_ForwardedForOfATrustedPeerIsReadFromTheRight(t *testing.T) {
	type testCase struct{ lines, client string }
	onCases(t, map[string]testCase{
		"one hop":            {"192.0.2.1", "192.0.2.1"},
		"forged prefix":      {"198.51.100.9, 192.0.2.1, 10.1.1.1", "192.0.2.1"},
		"garbage prefix":     {"<script>, 192.0.2.1", "192.0.2.1"},
		"several lines":      {"198.51.100.9|192.0.2.1,10.1.1.1|10.2.2.2", "192.0.2.1"},
		"all trusted":        {"10.1.1.1, 10.2.2.2", "10.1.1.1"},
		"port":               {"192.0.2.1:4711", "192.0.2.1"},
		"IPv6":               {"2001:DB8:0::1", "2001:db8::1"},
		"IPv6 in brackets":   {"[2001:db8::1], fd00::1", "2001:db8::1"},
		"IPv6 with port":     {"[2001:db8::1]:4711, [fd00::1]", "2001:db8::1"},
		"IPv4 mapped":        {"::ffff:192.0.2.1, ::ffff:10.1.1.1", "192.0.2.1"},
		"nothing to be read": {"192.0.2.1, unknown", "127.0.0.1"},
	}, func(t *testing.T, c testCase) {
		rig := newRawRig(t, direct, withTrusted("127.0.0.1/32", "10.0.0.0/8", "fd00::/8"))
		fields := []string{"X-Forwarded-Proto: https", "X-Forwarded-Host: outer.test"}
		for line := range strings.SplitSeq(c.lines, "|") {
			fields = append(fields, "X-Forwarded-For: "+line)
		}
		client, server := rig.open(request("GET /", fields...))
		got := server.message()
		equal(t, "X-Forwarded-For", got.get("X-Forwarded-For"), strings.ReplaceAll(c.lines, "|", ", ")+", 127.0.0.1")
		equal(t, "X-Forwarded-Proto", got.get("X-Forwarded-Proto"), "https")
		equal(t, "X-Forwarded-Host", got.get("X-Forwarded-Host"), "outer.test")
		server.send(okWith(""))
		client.wantStatus(200)
		equal(t, "key", rig.logged(0).Key, c.client)
	})
}

func TestWire_LargeCookiesPassBothWays(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) { w.Header()["Set-Cookie"] = r.Header["Cookie"] })
		for _, size := range []int{12_000, 30_000, 10} {
			req, cookie := rig.request("GET", "/", nil), "c="+strings.Repeat("x", size)
			req.Header.Set("Cookie", cookie)
			resp, _ := rig.fetch(req, 200)
			equal(t, "echoed cookie", resp.Header.Get("Set-Cookie"), cookie)
		}
	})
}

func TestWire_HeadPastTheLimitGets431(t *testing.T) {
	onCases(t, map[string]string{
		"one field":    request("GET /", "Cookie: "+strings.Repeat("x", 33<<10)),
		"many fields":  request("GET /", slices.Repeat([]string{"X-Pad: " + strings.Repeat("x", 100)}, 400)...),
		"tiny fields":  request("GET /", slices.Repeat([]string{"a: 1"}, 2000)...),
		"far too long": request("GET /", "Cookie: "+strings.Repeat("x", 1<<20)),
	}, func(t *testing.T, head string) {
		for _, p := range []path{direct, {https, plain}} {
			rig := newRawRig(t, p)
			client := rig.dial().send(head)
			client.wantStatus(431)
			client.wantClosed()
			rig.wantFailure("head_too_large")
			equal(t, "backend connections", rig.backend.accepted.Load(), 0)
		}
	})
}

func TestWire_HeadLimitIsExact(t *testing.T) {
	t.Parallel()
	const limit = 2048
	padded := func(build func(string, ...string) string, start string, size int) string {
		return build(start, lengthOf(""), "X: "+strings.Repeat("x", size-len(build(start, lengthOf(""), "X: "))))
	}
	rig := newRawRig(t, direct, func(o *proxy.Options) { o.Limits.MaxHeadBytes = limit })
	rig.dial().send(padded(request, "GET /", limit+1)).wantStatus(431)
	client, server := rig.open(padded(request, "GET /", limit))
	server.message()
	server.send(padded(response, "200 OK", limit))
	client.wantStatus(200)
	client.send(get)
	server.message()
	server.send(padded(response, "200 OK", limit+1))
	client.wantStatus(502)
}

func TestWire_MessagesSplitAtEveryByte(t *testing.T) {
	body := "3;a=b\r\nabc\r\n" + chunk("de") + "0\r\nX-Sum: 5\r\n\r\n"
	req := request("POST /split", "Transfer-Encoding: chunked") + body
	resp := response("103 Early Hints") + response("200 OK", "Transfer-Encoding: chunked") + body
	sendSplit := func(w *wire, text string, at int) {
		at = min(at, len(text)-1)
		w.send(text[:at])
		time.Sleep(time.Millisecond) // usually enough for the proxy to read the first part alone
		w.send(text[at:])
	}
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		client, server := newRawRig(t, p).open(request("GET /next"))
		answerNext(t, client, server)
		for at := 1; at < max(len(req), len(resp)) && !t.Failed(); at++ {
			sendSplit(client, req, at)
			got := server.message()
			equal(t, fmt.Sprint("request split at ", at), fmt.Sprint(got.start, got.body, got.trailers), "POST /split HTTP/1.1abcde[X-Sum: 5]")
			sendSplit(server, resp, at)
			equal(t, "interim status", client.head().status(), 103)
			got = client.wantStatus(200)
			equal(t, fmt.Sprint("response split at ", at), fmt.Sprint(got.body, got.trailers), "abcde[X-Sum: 5]")
		}
	})
}

func TestWire_IPv6OnBothSides(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skipf("no IPv6 loopback: %v", err)
	}
	backend := rawBackendOn(t, l)
	p := startProxy(t, withBackends(backend.addr), func(o *proxy.Options) { o.Listeners[0].Address = "[::1]:0" })
	client := p.dial().send(lines("GET / HTTP/1.1", "Host: "+p.addr))
	server := backend.accept()
	got := server.message()
	equal(t, "Host", got.get("Host"), p.addr)
	equal(t, "X-Forwarded-For", got.get("X-Forwarded-For"), "::1")
	server.send(okWith("six"))
	equal(t, "body", client.wantStatus(200).body, "six")
	equal(t, "key", p.logged(0).Key, "::1")
}

func TestWire_RouteEditsFields(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			maps.Copy(w.Header(), http.Header{"Server": {"origin"}, "X-Frame": {"1", "2"}, "X-Kept": {"1"}})
			_, _ = io.WriteString(w, fmt.Sprint(r.Host, r.Header["X-Role"], r.Header["X-New"], r.Header["X-Key"], r.Header["X-Forwarded-Proto"]))
		}, withKey("header:X-Key"), func(o *proxy.Options) {
			o.Routes = append(o.Routes, proxy.Route{
				PathPrefix: "/edited", Pool: "web",
				RequestHeaders: proxy.HeaderRules{
					Set:    map[string]string{"x-role": "guest", "X-New": "1", "Host": "inner.test", "X-Forwarded-Proto": "wss"},
					Remove: []string{"X-KEY"},
				},
				ResponseHeaders: proxy.HeaderRules{Set: map[string]string{"x-frame": "deny"}, Remove: []string{"server"}},
			})
		})
		fetch := func(target string) (string, string) {
			req := rig.request("GET", target, nil)
			req.Host, req.Header = "outer.test", http.Header{"X-Role": {"admin", "root"}, "X-Key": {"k"}}
			resp, body := rig.fetch(req, 200)
			return body, fmt.Sprint(resp.Header["Server"], resp.Header["X-Frame"], resp.Header["X-Kept"])
		}
		req, resp := fetch("/edited")
		equal(t, "request", req, "inner.test[guest] [1] [] [wss]")
		equal(t, "response", resp, "[] [deny] [1]")
		equal(t, "key, from a field that was then removed", rig.logged(0).Key, "k")

		scheme, _, _ := strings.Cut(rig.url, ":")
		req, resp = fetch("/other")
		equal(t, "request on another route", req, "outer.test[admin root] [] [k] ["+scheme+"]")
		equal(t, "response on another route", resp, "[origin] [1 2] [1]")
	})
}
