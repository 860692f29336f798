package proxy_test

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"kwise/proxy"
)

var getFields = []string{":method=GET", ":scheme=http", ":authority=example.test", ":path=/"}

// frames is an h2c client that sends what a well-behaved library would not.
type frames struct {
	t       *testing.T
	framer  *http2.Framer
	block   bytes.Buffer
	encoder *hpack.Encoder
}

func dialFrames(t *testing.T, addr string) *frames {
	t.Helper()
	conn := dialWire(t, addr).send(http2.ClientPreface)
	f := &frames{t: t, framer: http2.NewFramer(conn, conn)}
	f.encoder = hpack.NewEncoder(&f.block)
	f.framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	must(t, f.framer.WriteSettings())
	return f
}

// request sends a head, or trailers, whose fields are given as name=value.
func (f *frames) request(stream uint32, end bool, fields ...string) {
	f.t.Helper()
	f.block.Reset()
	for _, field := range fields {
		name, value, _ := strings.Cut(field, "=")
		must(f.t, f.encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
	}
	must(f.t, f.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: f.block.Bytes(), EndStream: end, EndHeaders: true}))
}

// outcome returns the fields of a stream's response head, or "reset".
func (f *frames) outcome(stream uint32) string {
	f.t.Helper()
	for {
		frame, err := f.framer.ReadFrame()
		must(f.t, err)
		switch frame := frame.(type) {
		case *http2.GoAwayFrame:
			return "reset"
		case *http2.RSTStreamFrame:
			if frame.StreamID == stream {
				return "reset"
			}
		case *http2.MetaHeadersFrame:
			if frame.StreamID == stream {
				var fields []string
				for _, field := range frame.Fields {
					fields = append(fields, field.Name+"="+field.Value)
				}
				return strings.Join(fields, " ")
			}
		}
	}
}

// getWith returns getFields with some replaced, and others added.
func getWith(changes ...string) []string {
	fields := slices.Clone(getFields)
	for _, change := range changes {
		name, _, _ := strings.Cut(change, "=")
		if i := slices.IndexFunc(getFields, func(f string) bool { return strings.HasPrefix(f, name+"=") }); i >= 0 {
			fields[i] = change
		} else {
			fields = append(fields, change)
		}
	}
	return fields
}

func (f *frames) wantRefusal(stream uint32) {
	f.t.Helper()
	if got := f.outcome(stream); got != "reset" && !strings.HasPrefix(got, ":status=4") && !strings.HasPrefix(got, ":status=501") {
		f.t.Errorf("got %s, want a refusal", got)
	}
}

func TestHTTP2_HeadThatHTTP1WouldMisreadIsRefused(t *testing.T) {
	onCases(t, map[string][]string{
		"CRLF in a value":        getWith("x-a=1\r\nx-b: 2"),
		"colon in a name":        getWith("x-a: 1=2"),
		"space in the method":    getWith(":method=GET /admin"),
		"space in the path":      getWith(":path=/a HTTP/1.0"),
		"space in the query":     getWith(":path=/?a HTTP/1.0"),
		"tab in the path":        getWith(":path=/a\tb"),
		"relative path":          getWith(":path=a"),
		"absolute path":          getWith(":path=http://other.test/"),
		"fragment":               getWith(":path=/a#b"),
		"space in the authority": getWith(":authority=a b"),
		"path in the authority":  getWith(":authority=example.test/admin"),
		"coding":                 getWith("transfer-encoding=chunked"),
		"Connection":             getWith("connection=x-forwarded-for"),
		"dot segments":           getWith(":path=/public/%2e%2e/admin"),
		"head past the limit":    getWith(slices.Repeat([]string{"x-pad=" + strings.Repeat("x", 1000)}, 40)...),
		"CONNECT":                {":method=CONNECT", ":authority=example.test:443"},
	}, func(t *testing.T, fields []string) {
		rig := newRawRig(t, path{h2c, plain}, func(o *proxy.Options) { o.Routes = append(o.Routes, proxy.Route{PathPrefix: "/public", Pool: "web"}) })
		client := dialFrames(t, rig.addr)
		client.request(1, true, fields...)
		client.wantRefusal(1)
		equal(t, "backend connections", rig.backend.accepted.Load(), 0)
	})
}

func TestHTTP2_BodyThatBeliesItsLengthNeverCompletesARequest(t *testing.T) {
	type testCase struct {
		length string
		data   []string
	}
	onCases(t, map[string]testCase{
		"longer":  {"4", []string{"data" + get}},
		"shorter": {"100", []string{"data"}},
		"absent":  {"4", nil},
	}, func(t *testing.T, c testCase) {
		for _, p := range []path{{h2c, plain}, {h2c, h2c}} {
			var complete atomic.Bool
			rig := newHTTPRig(t, p, func(_ http.ResponseWriter, r *http.Request) {
				if _, err := new(bytes.Buffer).ReadFrom(r.Body); err == nil {
					complete.Store(true)
				}
			})
			client := dialFrames(t, rig.addr)
			client.request(1, c.data == nil, getWith(":method=POST", "content-length="+c.length)...)
			for i, data := range c.data {
				must(t, client.framer.WriteData(1, i == len(c.data)-1, []byte(data)))
			}
			client.wantRefusal(1)
			rig.stop()
			equal(t, "the backend got a whole request over "+string(p.back), complete.Load(), false)
		}
	})
}

func TestHTTP2_HeadIsTranslatedForHTTP1(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, path{h2c, plain}, withKey("cookie:b"))
	client := dialFrames(t, rig.addr)
	client.request(1, true, getWith(":method=OPTIONS", ":path=*", "cookie=a=1", "cookie=b=2", "host=example.test")...)
	server := rig.backend.accept()
	got := server.message()
	equal(t, "request line", got.start, "OPTIONS * HTTP/1.1")
	equal(t, "Host", got.get("Host"), "example.test")
	equal(t, "Cookie, joined as RFC 9113, 8.2.3 asks", got.get("Cookie"), "a=1; b=2")
	server.send(response("304 Not Modified", "ETag: 1"))
	equal(t, "response", client.outcome(1), ":status=304 etag=1")
	equal(t, "key", rig.logged(0).Key, "2")

	// A body needs framing whatever the method, or it would be the next request.
	client.request(3, false, getFields...)
	must(t, client.framer.WriteData(3, true, []byte(get)))
	equal(t, "body of a GET", server.message().body, get)
}
