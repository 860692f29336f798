package proxy_test

import (
	"strings"
	"testing"
)

// badFields are field lines that either direction must refuse, since two
// parsers could disagree on where the message ends or on what it says.
var badFields = map[string]string{
	"two lengths":            "Content-Length: 5\r\nContent-Length: 0",
	"list of lengths":        "Content-Length: 5, 0",
	"signed length":          "Content-Length: +5",
	"negative length":        "Content-Length: -1",
	"hexadecimal length":     "Content-Length: 0x5",
	"empty length":           "Content-Length:",
	"overflowing length":     "Content-Length: 18446744073709551621",
	"identity coding":        "Transfer-Encoding: identity",
	"chunked is not last":    "Transfer-Encoding: chunked, gzip",
	"chunked twice":          "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
	"nearly chunked":         "Transfer-Encoding: \vchunked",
	"control in a length":    "Content-Length: 5\f",
	"control in an option":   "Connection: \vclose",
	"folded with a space":    "X-A: 1\r\n Transfer-Encoding: chunked",
	"folded with a tab":      "Transfer-Encoding:\r\n\tchunked",
	"folded blank line":      "X-A: 1\r\n \r\nContent-Length: 5",
	"space in a name":        "X A: 1",
	"space before the colon": "Transfer-Encoding : chunked",
	"tab before the colon":   "Content-Length\t: 5",
	"empty name":             ": 1",
	"no colon":               "X-A",
	"separator in a name":    "X(A): 1",
	"high byte in a name":    "X-\xff: 1",
	"NUL in a value":         "X-A: 1\x002",
	"bare CR in a value":     "X-A: 1\rContent-Length: 5",
}

func TestWire_AmbiguousRequestGets400AndClose(t *testing.T) {
	heads := map[string]string{
		"bare LF after a field":  request("POST /", "X-A: 1\nContent-Length: 5"),
		"CRLF among bare LFs":    "GET / HTTP/1.1\nHost: example.test\r\nX-A: 1\n\n",
		"bare LF at the end":     "GET / HTTP/1.1\r\nHost: example.test\r\n\n",
		"length and coding":      request("POST /", "Content-Length: 5", chunked),
		"coding and length":      request("POST /", "transfer-encoding: chunked", "content-length: 0"),
		"both, with bare LFs":    "POST / HTTP/1.1\nHost: example.test\nContent-Length: 5\nTransfer-Encoding: chunked\n\n",
		"empty coding":           request("POST /", "Transfer-Encoding:", "Content-Length: 5"),
		"one length twice":       request("POST /", "Content-Length: 5", "Content-Length: 5"),
		"list in Host":           lines("GET / HTTP/1.1", "Host: a,b"),
		"folded first field":     lines("GET / HTTP/1.1", " X-A: 1", "Host: example.test"),
		"no Host":                lines("GET / HTTP/1.1"),
		"two Hosts":              request("GET /", "Host: other.test"),
		"space in Host":          lines("GET / HTTP/1.1", "Host: a b"),
		"path in Host":           lines("GET / HTTP/1.1", "Host: example.test/admin"),
		"user in Host":           lines("GET / HTTP/1.1", "Host: user@example.test"),
		"user in the target":     request("GET http://user@example.test/"),
		"no host in the target":  request("GET http:///a"),
		"chunked in HTTP/1.0":    lines("POST / HTTP/1.0", chunked),
		"space in the target":    request("GET /a b"),
		"tab in the target":      request("GET /a\tb"),
		"CR in the target":       request("GET /a\rb"),
		"NUL in the target":      request("GET /a\x00b"),
		"fragment":               request("GET /a#b"),
		"relative target":        request("GET a/b"),
		"asterisk with GET":      request("GET *"),
		"separator in a method":  request("GE(T /"),
		"no version":             lines("GET /", "Host: example.test"),
		"version in lower case":  lines("GET / http/1.1", "Host: example.test"),
		"text after the version": lines("GET / HTTP/1.1 x", "Host: example.test"),
	}
	for name, fields := range badFields {
		heads[name] = request("POST /", fields)
	}
	onCases(t, heads, func(t *testing.T, head string) {
		paths := []path{direct}
		if strings.Contains(head, chunked) {
			paths = append(paths, path{https, plain})
		}
		for _, p := range paths {
			rig := newRawRig(t, p)
			client := rig.dial().send(head, lastChunk, request("GET /smuggled"))
			client.wantStatus(400)
			client.wantClosed()
			rig.wantFailure("bad_request")
			equal(t, "backend connections", rig.backend.accepted.Load(), 0)
		}
	})
}

func TestWire_UnsupportedRequestIsRefused(t *testing.T) {
	type testCase struct {
		head   string
		status int
	}
	onCases(t, map[string]testCase{
		"CONNECT":  {request("CONNECT example.test:443"), 501},
		"HTTP/2.0": {lines("GET / HTTP/2.0", "Host: example.test"), 505},
		"HTTP/0.9": {lines("GET / HTTP/0.9", "Host: example.test"), 505},
	}, func(t *testing.T, c testCase) {
		rig := newRawRig(t, direct)
		client := rig.dial().send(c.head, get)
		client.wantStatus(c.status)
		client.wantClosed()
		equal(t, "backend connections", rig.backend.accepted.Load(), 0)
	})
}

func TestWire_AmbiguousResponseGets502(t *testing.T) {
	heads := map[string]string{
		"not HTTP":            lines("SSH-2.0-server"),
		"status 000":          response("000 Zero", lengthOf("")),
		"two digits":          response("20 OK", lengthOf("")),
		"four digits":         response("2000 OK", lengthOf("")),
		"CR in the reason":    response("200 OK\rX-A: 1", lengthOf("")),
		"head past the limit": response("200 OK", "X-A: "+strings.Repeat("x", 33<<10), lengthOf("")),
	}
	for name, fields := range badFields {
		heads[name] = response("200 OK", fields)
	}
	onCases(t, heads, func(t *testing.T, head string) {
		rig := newRawRig(t, direct)
		client, server := rig.open(get)
		server.message()
		server.send(head, lastChunk)
		client.wantStatus(502)
		server.wantClosed()
		rig.wantFailure("bad_response")
		equal(t, "backend connections", rig.backend.accepted.Load(), 1)
	})
}

var badChunks = map[string]string{
	"not hexadecimal":         "zz\r\nab\r\n",
	"prefixed size":           "0x2\r\nab\r\n",
	"signed size":             "+2\r\nab\r\n",
	"negative size":           "-2\r\nab\r\n",
	"space before the size":   " 2\r\nab\r\n",
	"space inside the size":   "0 2\r\nab\r\n",
	"no size":                 "\r\n",
	"overflowing size":        "10000000000000002\r\nab\r\n",
	"size with the top bit":   "ffffffffffffffff\r\nab\r\n",
	"bare LF after the size":  "2\nab\r\n",
	"bare LF in an extension": "2;a\nxx\r\nab\r\n",
	"bare CR in an extension": "2;a\rxx\r\nab\r\n",
	"endless extension":       "2;" + strings.Repeat("x", 5000) + "\r\nab\r\n",
	"data too long":           "2\r\nabcd\r\n",
	"no CRLF after data":      "2\r\nabxx",
	"bare LF after data":      "2\r\nab\n",
	"request for a trailer":   "0\r\n" + get,
	"folded trailer":          "0\r\nX-A: 1\r\n 2\r\n\r\n",
	"endless trailers":        "0\r\nX-A: " + strings.Repeat("x", 33<<10) + "\r\n\r\n",
}

func TestWire_MalformedChunkNeverCompletesARequest(t *testing.T) {
	onCases(t, badChunks, func(t *testing.T, bad string) {
		client, server := newRawRig(t, direct).open(request("POST /", chunked), chunk("good"))
		body := server.body(server.head())
		wantNext(t, body, "good")
		client.send(bad, lastChunk, request("GET /smuggled"))
		client.wantStatus(400)
		client.wantClosed()
		wantBroken(t, body)
	})
}

func TestWire_MalformedChunkNeverCompletesAResponse(t *testing.T) {
	onCases(t, badChunks, func(t *testing.T, bad string) {
		client, server := newRawRig(t, direct).open(get)
		server.message()
		server.send(response("200 OK", chunked), chunk("good"))
		body := client.body(client.head())
		wantNext(t, body, "good")
		server.send(bad, lastChunk)
		wantBroken(t, body)
		server.wantClosed()
	})
}
