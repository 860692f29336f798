package proxy_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"kwise/internal/testkit"
	"kwise/proxy"
)

// head sends a response head or trailers, whose fields are given as name=value.
func (b *backendFrames) head(end bool, fields ...string) {
	var block bytes.Buffer
	for _, field := range fields {
		name, value, _ := strings.Cut(field, "=")
		must(b.t, hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: name, Value: value, Sensitive: true}))
	}
	must(b.t, b.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: b.stream, BlockFragment: block.Bytes(), EndStream: end, EndHeaders: true}))
}

// await reads up to a frame of this type, and returns it.
func (b *backendFrames) await(kind http2.FrameType) http2.Frame {
	for {
		frame, err := b.framer.ReadFrame()
		must(b.t, err)
		if frame.Header().Type == kind {
			b.stream = max(b.stream, frame.Header().StreamID)
			return frame
		}
	}
}

// body reads a request's body to its end, with room for any size.
func (b *backendFrames) body() (body string) {
	b.await(http2.FrameHeaders)
	must(b.t, b.framer.WriteWindowUpdate(0, 1<<24))
	must(b.t, b.framer.WriteWindowUpdate(b.stream, 1<<24))
	for {
		data := b.await(http2.FrameData).(*http2.DataFrame)
		if body += string(data.Data()); data.StreamEnded() {
			return body
		}
	}
}

var refusals = map[string]func(*backendFrames) error{
	"GOAWAY":            func(b *backendFrames) error { return b.framer.WriteGoAway(0, http2.ErrCodeNo, nil) },
	"GOAWAY with error": func(b *backendFrames) error { return b.framer.WriteGoAway(0, http2.ErrCodeInternal, nil) },
	"GOAWAY in two steps": func(b *backendFrames) error {
		_ = b.framer.WriteGoAway(1<<31-1, http2.ErrCodeNo, nil)
		return b.framer.WriteGoAway(0, http2.ErrCodeNo, nil)
	},
	"REFUSED_STREAM": func(b *backendFrames) error {
		_ = b.framer.WriteGoAway(1<<31-1, http2.ErrCodeNo, nil)
		return b.framer.WriteRSTStream(b.stream, http2.ErrCodeRefusedStream)
	},
}

func TestHTTP2_RefusedRequestIsSentAgainWhateverItsMethod(t *testing.T) {
	onCases(t, refusals, func(t *testing.T, refuse func(*backendFrames) error) {
		for _, size := range []int{3, 600_000} {
			backend, body := newRawBackend(t), strings.Repeat("pay", size/3)
			p := startProxy(t, withBackends(backend.addr), withHTTP2Backends, withPool(func(p *proxy.Pool) { p.Retry.Attempts = 1 }))
			client := p.dial().send(request("POST /", lengthOf(body)))
			wait := inBackground(t, func() error {
				_, err := io.WriteString(client, body)
				return err
			})
			for range 2 {
				server := acceptFrames(t, backend)
				equal(t, "bytes before the refusal", len(server.body()), len(body))
				must(t, refuse(server))
			}
			server := acceptFrames(t, backend)
			equal(t, "the body came whole again", server.body() == body, true)
			server.head(true, ":status=201")
			must(t, wait())
			client.wantStatus(201)
			equal(t, "retries", p.counters().Retries, 0)
		}
	})
}

// This is a rolling restart: the backend turns the request away and stops listening.
func TestHTTP2_RefusedUploadGoesOnAtTheNextBackend(t *testing.T) {
	t.Parallel()
	l := listen(t)
	leaving := rawBackendOn(t, l)
	staying := serveHop(t, h2c, nil, func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) })
	p := startProxy(t, withBackends(leaving.addr, staying), withHTTP2Backends, withKey("header:X-Key"))
	client := p.dial().send(request("POST /", "X-Key: "+p.keyFor("b0"), chunked), chunk("first "))
	server := acceptFrames(t, leaving)
	server.await(http2.FrameData)
	must(t, l.Close())
	must(t, server.framer.WriteGoAway(0, http2.ErrCodeNo, nil))
	testkit.Eventually(t, "the retry", func() bool { return p.counters().Retries == 1 })
	equal(t, "body", client.send(chunk("second"), lastChunk).wantStatus(200).body, "first second")
}

func TestHTTP2_BackendThatRefusesEverythingIsPassedOverAndNotEjected(t *testing.T) {
	t.Parallel()
	refusing := serveFrames(t, func(framer *http2.Framer, stream uint32) error {
		return framer.WriteRSTStream(stream, http2.ErrCodeRefusedStream)
	})
	p := startProxy(t, withBackends(refusing, serveHop(t, h2c, nil, http.NotFound)), withHTTP2Backends, withKey("header:X-Key"))
	client, key := p.dial(), "X-Key: "+p.keyFor("b0")
	for range 10 {
		client.send(request("POST /", key, lengthOf("pay")), "pay").wantStatus(404)
	}
	equal(t, "ejections", p.counters().Ejections, 0)
}

// serveFrames starts a backend that calls answer at the end of each request.
func serveFrames(t *testing.T, answer func(framer *http2.Framer, stream uint32) error) string {
	l := listen(t)
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				_, err := io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
				framer := http2.NewFramer(conn, conn)
				for _ = framer.WriteSettings(); err == nil; {
					var frame http2.Frame
					frame, err = framer.ReadFrame()
					if last, ok := frame.(interface{ StreamEnded() bool }); ok && last.StreamEnded() {
						err = answer(framer, frame.Header().StreamID)
					}
				}
			}()
		}
	}()
	return l.Addr().String()
}

func TestHTTP2_BackendThatRecyclesItsConnectionsLosesNoPost(t *testing.T) {
	t.Parallel()
	const clients, each, lastStream = 16, 30, 9
	var processed atomic.Int32
	backend := serveFrames(t, func(framer *http2.Framer, stream uint32) error {
		if stream > lastStream {
			return framer.WriteGoAway(lastStream, http2.ErrCodeNo, nil)
		}
		processed.Add(1)
		return framer.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: []byte{0x88}, EndStream: true, EndHeaders: true})
	})
	rig := rigTo(t, path{h2c, h2c}, direct.pki(t), backend)
	var all sync.WaitGroup
	for range clients {
		all.Go(func() {
			for range each {
				resp, err := rig.transport.RoundTrip(rig.request("POST", "/", strings.NewReader("pay")))
				if err != nil || resp.StatusCode != http.StatusOK {
					t.Errorf("got %v, %v", resp, err)
					return
				}
				resp.Body.Close()
			}
		})
	}
	all.Wait()
	equal(t, "requests processed", processed.Load(), clients*each)
}

func TestHTTP2_SilentConnectionIsReplaced(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	p := startProxy(t, withBackends(backend.addr), withHTTP2Backends, withPool(func(p *proxy.Pool) { p.Connections.ConnectTimeout = 2 * time.Second }))
	client := p.dial().send(get)
	first := acceptFrames(t, backend).awaitRequest()
	first.head(true, ":status=200")
	client.wantStatus(200)

	// A backend that is only slow shows that it is there.
	client.send(get)
	first.awaitRequest()
	equal(t, "settings in the question", first.await(http2.FrameSettings).Header().Length, 0)
	must(t, first.framer.WriteSettingsAck())
	first.head(true, ":status=201")
	client.wantStatus(201)

	client.send(get)
	acceptFrames(t, backend).awaitRequest().head(true, ":status=202")
	client.wantStatus(202)
	equal(t, "retries", p.counters().Retries, 0)
}

func TestHTTP2_FloodFromABackendEndsItsConnection(t *testing.T) {
	onCases(t, map[string]func(*backendFrames) error{
		"PING":          func(b *backendFrames) error { return b.framer.WritePing(false, [8]byte{}) },
		"SETTINGS":      func(b *backendFrames) error { return b.framer.WriteSettings() },
		"WINDOW_UPDATE": func(b *backendFrames) error { return b.framer.WriteWindowUpdate(0, 1) },
		"PRIORITY":      func(b *backendFrames) error { return b.framer.WritePriority(1, http2.PriorityParam{}) },
	}, func(t *testing.T, frame func(*backendFrames) error) {
		backend := newRawBackend(t)
		client := startProxy(t, withBackends(backend.addr), withHTTP2Backends).dial().send(request("POST /"))
		server := acceptFrames(t, backend).awaitRequest()
		go func() {
			for i := 0; i < 100_000 && frame(server) == nil; i++ {
				continue
			}
		}()
		equal(t, "code", server.await(http2.FrameGoAway).(*http2.GoAwayFrame).ErrCode, http2.ErrCodeEnhanceYourCalm)
		client.wantStatus(502)
	})
}

func TestHTTP2_ResponseThatHTTP1WouldMisreadIsRefused(t *testing.T) {
	onCases(t, map[string][]string{
		"CRLF in a value":     {":status=200", "x-a=1\r\n\r\nHTTP/1.1 200 OK"},
		"space in a name":     {":status=200", "content-length =0"},
		"status with a space": {":status=200 OK"},
		"status 101":          {":status=101"},
		"no status":           {"x-a=1"},
		"two lengths":         {":status=200", "content-length=0", "content-length=5"},
		"length without body": {":status=200", "content-length=5"},
	}, func(t *testing.T, fields []string) {
		backend := newRawBackend(t)
		client := startProxy(t, withBackends(backend.addr), withHTTP2Backends).dial().send(get)
		acceptFrames(t, backend).awaitRequest().head(true, fields...)
		client.wantStatus(502)
	})
}

func TestHTTP2_FieldOrderAndOddTargetsSurvive(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	client := dialFrames(t, path{h2c, h2c}.start(t, pki{}, backend.addr, nil).addr)
	long := "m=" + strings.Repeat("x", 12_000)
	var server *backendFrames
	for stream := uint32(1); stream < 9; stream += 2 { // as literals, into the table, and from it
		sent := getWith(":path=/100%", "z=1", "a=2", "z=3", long, fmt.Sprint("n=", stream))
		if client.request(stream, true, sent...); server == nil {
			server = acceptFrames(t, backend)
			server.framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
		}
		var got []string
		for _, field := range server.await(http2.FrameHeaders).(*http2.MetaHeadersFrame).Fields[:len(sent)] {
			got = append(got, field.Name+"="+field.Value)
		}
		equal(t, "request", strings.Join(got, " "), strings.Join(sent, " "))
		server.head(true, ":status=200", "z=1", "a=2", "z=3")
		equal(t, "response", client.outcome(stream), ":status=200 z=1 a=2 z=3")
	}
}

// Each stalled download holds a window's worth on the one backend connection.
func TestHTTP2_StalledDownloadsHoldUpNoOther(t *testing.T) {
	t.Parallel()
	rig := newHTTPRig(t, path{h2c, h2c}, func(w http.ResponseWriter, r *http.Request) {
		size := 1 << 20
		if r.URL.Path == "/endless" {
			size = 1 << 30
		}
		_ = sendNoise(w, size)
	})
	rig.transport.HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}
	for range 60 {
		rig.begin(rig.request("GET", "/endless", nil))
	}
	for range 3 {
		_, body := rig.fetch(rig.request("GET", "/", nil), 200)
		equal(t, "bytes", len(body), 1<<20)
	}
	equal(t, "connections", rig.Counters().Accepted, 1)
}

// Some servers answer a head far over their limit by closing its connection.
func TestHTTP2_HeadOverTheBackendsLimitSharesNoConnection(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	p := startProxy(t, withBackends(backend.addr), withHTTP2Backends)
	other := p.dial().send(get)
	conn := backend.accept()
	wantNext(t, conn, http2.ClientPreface)
	shared := &backendFrames{wire: conn, framer: http2.NewFramer(conn, conn)}
	must(t, shared.framer.WriteSettings(http2.Setting{ID: http2.SettingMaxHeaderListSize, Val: 8 << 10}))
	shared.awaitRequest().head(true, ":status=200")
	other.wantStatus(200)

	large := p.dial().send(request("POST /", "X-Pad: "+strings.Repeat("x", 12<<10)))
	acceptFrames(t, backend).awaitRequest().head(true, ":status=431")
	large.wantStatus(431)
	other.send(get)
	shared.awaitRequest().head(true, ":status=200")
	other.wantStatus(200)
	equal(t, "the second stream of the shared connection", shared.stream, 3)
}

// RFC 7541, 6.2.3 asks this of an intermediary.
func TestHTTP2_NeverIndexedFieldStaysSo(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	client := dialFrames(t, path{h2c, h2c}.start(t, pki{}, backend.addr, nil).addr)
	var server *backendFrames
	for stream := uint32(1); stream < 9; stream += 2 {
		if client.request(stream, true, getFields...); server == nil {
			server = acceptFrames(t, backend)
		}
		server.awaitRequest().head(true, ":status=200", "x-token=secret")
		for {
			frame, err := client.framer.ReadFrame()
			must(t, err)
			if head, ok := frame.(*http2.MetaHeadersFrame); ok {
				equal(t, "field", head.Fields[1], hpack.HeaderField{Name: "x-token", Value: "secret", Sensitive: true})
				break
			}
		}
	}
}
