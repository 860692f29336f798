package proxy_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"kwise/internal/testkit"
	"kwise/proxy"
)

const asCall = "Content-Type: application/grpc"

// sharedRig is a proxy whose one HTTP/2 connection to a scripted backend carries a
// download, which has begun and so cannot be repeated.
type sharedRig struct {
	*testProxy
	t        *testing.T
	backend  *rawBackend
	shared   *backendFrames
	download io.Reader
}

func newSharedRig(t *testing.T, tweaks ...tweak) *sharedRig {
	r := &sharedRig{t: t, backend: newRawBackend(t)}
	r.testProxy = path{h2c, h2c}.start(t, pki{}, r.backend.addr, tweaks)
	client := r.dial().send(get)
	r.shared = r.accept().awaitRequest()
	r.shared.head(false, ":status=200")
	r.download = client.body(client.head())
	r.shared.keepAlive()
	return r
}

// keepAlive stops the proxy from finding the connection silent, however long a script takes.
func (b *backendFrames) keepAlive() {
	stop := make(chan struct{})
	b.t.Cleanup(func() { close(stop) })
	go func() {
		var ping bytes.Buffer
		_ = http2.NewFramer(&ping, nil).WritePing(true, [8]byte{})
		for {
			select {
			case <-stop:
				return
			case <-time.After(100 * time.Millisecond):
				_, _ = b.Conn.Write(ping.Bytes())
			}
		}
	}()
}

// accept waits for another connection.
func (r *sharedRig) accept() *backendFrames { return acceptFields(r.t, r.backend) }

// acceptFields is acceptFrames for a backend that decodes heads.
func acceptFields(t *testing.T, backend *rawBackend) *backendFrames {
	b := acceptFrames(t, backend)
	b.framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	return b
}

func (r *sharedRig) wantDownloadWhole() {
	r.t.Helper()
	must(r.t, r.shared.framer.WriteData(1, true, []byte("whole")))
	got, err := io.ReadAll(r.download)
	must(r.t, err)
	equal(r.t, "the download", string(got), "whole")
}

// trailers reads up to the end of a request, and returns its trailers.
func (b *backendFrames) trailers() (fields string) {
	for {
		frame, err := b.framer.ReadFrame()
		must(b.t, err)
		if last, ok := frame.(interface{ StreamEnded() bool }); !ok || !last.StreamEnded() {
			continue
		}
		b.stream = frame.Header().StreamID
		if block, ok := frame.(*http2.MetaHeadersFrame); ok {
			for _, f := range block.Fields {
				fields += f.Name + "=" + f.Value
			}
		}
		return fields
	}
}

func pad(n int) string { return strings.Repeat("x", n) }

func TestSharing_UnusualRequestGetsAConnectionOfItsOwn(t *testing.T) {
	onCases(t, map[string]string{
		"many fields":        request("GET /", slices.Repeat([]string{"A: 1"}, 100)...),
		"a large head":       request("GET /", slices.Repeat([]string{"A: " + pad(2000)}, 10)...),
		"a large cookie":     request("GET /", "Cookie: "+pad(5000)),
		"a long name":        request("GET /", pad(300)+": 1"),
		"a long target":      request("GET /" + pad(5000)),
		"a login":            request("GET /", "Authorization: Negotiate abc"),
		"announced trailers": request("POST /", asCall, chunked, "Trailer: Sum"),
		"a large upload":     request("POST /", "Content-Length: 100000"),
		"an open upload":     request("POST /", chunked),
	}, func(t *testing.T, unusual string) {
		rig := newSharedRig(t)
		client := rig.dial().send(unusual)
		own := rig.accept()
		own.await(http2.FrameHeaders)

		other := rig.dial().send(get)
		rig.shared.awaitRequest().head(true, ":status=200")
		other.wantStatus(200)
		equal(t, "the next stream of the shared connection", rig.shared.stream, 3)
		own.head(true, ":status=431")
		client.wantStatus(431)
		rig.wantDownloadWhole()
	})
}

func TestSharing_HeadSharesOnceTheBackendHasTakenItsLike(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t)
	client, sent := rig.dial(), 1
	ask := func(size int, on func() *backendFrames, status int) {
		t.Helper()
		client.send(request("GET /", "Cookie: "+pad(size)))
		on().awaitRequest().head(true, fmt.Sprint(":status=", status))
		client.wantStatus(status)
		sent++
		rig.logged(sent - 2) // the connection has been given back
	}
	var own *backendFrames
	ask(6000, func() *backendFrames { own = rig.accept(); return own }, 431)
	ask(6000, func() *backendFrames { return own }, 200)
	ask(5000, func() *backendFrames { return rig.shared }, 200)
	ask(7000, func() *backendFrames { return own }, 200)
}

func TestSharing_TrailersNeverFollowAnotherRequest(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t)
	client := rig.dial().send(request("POST /", asCall, chunked), chunk("a"))
	rig.shared.await(http2.FrameData)
	client.send("0\r\nSum: 1\r\n\r\n")
	equal(t, "trailers on the shared connection", rig.shared.trailers(), "")
	rig.shared.head(true, ":status=200")
	client.wantStatus(200)
	rig.wantDownloadWhole()
	equal(t, "requests that lost their trailers", rig.counters().TrailersDropped, 1)
	equal(t, "the loss is logged", strings.Contains(rig.events.String(), `level=WARN msg="trailers dropped" pool=web client=127.0.0.1`), true)

	// Alone on the connection they pass, and no request may follow them.
	client.send(request("POST /", asCall, chunked), chunk("a"), "0\r\nSum: 1\r\n\r\n")
	equal(t, "trailers", rig.shared.trailers(), "sum=1")
	other := rig.dial().send(request("POST /"))
	rig.accept().awaitRequest().head(true, ":status=200")
	other.wantStatus(200)
}

func TestSharing_IdempotentRequestIsRepeatedForItsTrailers(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t)
	client := dialFrames(t, rig.addr)
	put := func(stream uint32) {
		client.request(stream, false, getWith(":method=PUT", "content-length=4")...)
		must(t, client.framer.WriteData(stream, false, []byte("da")))
		rig.shared.stream = rig.shared.await(http2.FrameData).Header().StreamID
	}
	end := func(stream uint32) {
		must(t, client.framer.WriteData(stream, false, []byte("ta")))
		client.request(stream, true, "sum=1")
	}

	put(1)
	end(1)
	rig.shared.await(http2.FrameRSTStream)
	own := rig.accept()
	equal(t, "trailers of the repeat", own.trailers(), "sum=1")
	own.head(true, ":status=201")
	equal(t, "response", client.outcome(1), ":status=201")
	equal(t, "requests that lost their trailers", rig.counters().TrailersDropped, 0)

	// It is too late once the response has begun.
	put(3)
	rig.shared.head(false, ":status=200")
	equal(t, "response", client.outcome(3), ":status=200")
	end(3)
	equal(t, "trailers on the shared connection", rig.shared.trailers(), "")
	equal(t, "requests that lost their trailers", rig.counters().TrailersDropped, 1)
	rig.wantDownloadWhole()
}

func TestSharing_ReplayedBodyKeepsItsTrailers(t *testing.T) {
	onCases(t, map[string]int{"short": 3, "long": 40_000}, func(t *testing.T, size int) {
		backend := newRawBackend(t)
		client := startProxy(t, withBackends(backend.addr), withHTTP2Backends).dial().send(request("PUT /", chunked, "Trailer: Sum"), chunk(pad(size)), "0\r\nSum: 1\r\n\r\n")
		for range 2 {
			server := acceptFields(t, backend)
			equal(t, "trailers before the refusal", server.trailers(), "sum=1")
			must(t, server.framer.WriteGoAway(0, http2.ErrCodeNo, nil))
		}
		server := acceptFields(t, backend)
		equal(t, "trailers of the replay", server.trailers(), "sum=1")
		server.head(true, ":status=201")
		client.wantStatus(201)
	})
}

// The lost request is the connection's first, and what ended it may be repeated as well.
func TestSharing_RequestsOfALostConnectionAreRepeatedApart(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	p := startProxy(t, withBackends(backend.addr), withHTTP2Backends)
	first := p.dial().send(get)
	shared := acceptFrames(t, backend).awaitRequest()
	second := p.dial().send(get)
	shared.awaitRequest().reset()
	for _, own := range []*backendFrames{acceptFrames(t, backend), acceptFrames(t, backend)} {
		own.awaitRequest().head(true, ":status=200")
	}
	first.wantStatus(200)
	second.wantStatus(200)
}

func TestSharing_ConnectionThatHasRefusedTakesNoNewStream(t *testing.T) {
	onCases(t, map[string]http2.ErrCode{
		"REFUSED_STREAM": http2.ErrCodeRefusedStream, "ENHANCE_YOUR_CALM": http2.ErrCodeEnhanceYourCalm,
	}, func(t *testing.T, code http2.ErrCode) {
		rig := newSharedRig(t)
		client := rig.dial().send(get)
		must(t, rig.shared.framer.WriteRSTStream(rig.shared.awaitRequest().stream, code))
		next := rig.accept()
		next.awaitRequest().head(true, ":status=200")
		client.wantStatus(200)
		rig.logged(0)

		client.send(request("POST /"))
		next.awaitRequest().head(true, ":status=201")
		client.wantStatus(201)
		rig.wantDownloadWhole()
	})
}

func TestSharing_PausedDownloadIsNotFollowed(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t)
	paused := dialFrames(t, rig.addr)
	must(t, paused.framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize}))
	paused.request(1, true, getFields...)
	rig.shared.awaitRequest().head(false, ":status=200")
	for range 4 {
		must(t, rig.shared.framer.WriteData(3, false, []byte(pad(16_000))))
	}
	rig.wantDownloadWhole() // so the proxy has read those frames

	client := rig.dial().send(request("POST /"))
	rig.accept().awaitRequest().head(true, ":status=201")
	client.wantStatus(201)
}

func TestSharing_MaxIdleLimitsOnlyUnusedConnections(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t, withPool(func(p *proxy.Pool) { p.Connections.MaxIdle = 1 }))
	must(t, rig.shared.framer.WriteSettings(http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: 1}))
	must(t, rig.shared.framer.WriteData(1, false, []byte("x")))
	_, err := rig.download.Read(make([]byte, 1)) // so the proxy has read the settings
	must(t, err)

	first := rig.dial().send(get)
	next := rig.accept().awaitRequest()
	next.keepAlive()
	second := rig.dial().send(get)
	next.awaitRequest().head(true, ":status=200")
	second.wantStatus(200)
	next.stream = 1
	next.head(true, ":status=200")
	first.wantStatus(200)

	rig.wantDownloadWhole()
	next.await(http2.FrameGoAway)
}

func TestSharing_ManyResetsRetireAConnection(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t)
	client := dialFrames(t, rig.addr)
	for stream := uint32(1); stream < 200; stream += 2 {
		client.request(stream, true, getFields...)
		rig.shared.awaitRequest()
		must(t, client.framer.WriteRSTStream(stream, http2.ErrCodeCancel))
		rig.shared.await(http2.FrameRSTStream)
	}
	other := rig.dial().send(get)
	rig.accept().awaitRequest().head(true, ":status=200")
	other.wantStatus(200)
	rig.wantDownloadWhole()
}

func TestSharing_RefusedResponseCostsOnlyItsStream(t *testing.T) {
	onCases(t, map[string]hpack.HeaderField{
		"malformed":          {Name: "a b", Value: "1"},
		"over the limit":     {Name: "a", Value: pad(50_000)},
		"far over the limit": {Name: "a", Value: pad(2_000_000)},
	}, func(t *testing.T, field hpack.HeaderField) {
		rig := newSharedRig(t)
		client := rig.dial().send(get)
		rig.shared.awaitRequest()

		var out bytes.Buffer // one write, so that no PING comes between the frames of the head
		block, framer := bytes.NewBuffer([]byte{0x88}), http2.NewFramer(&out, nil)
		must(t, hpack.NewEncoder(block).WriteField(field))
		must(t, framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 3, BlockFragment: block.Next(1)}))
		for block.Len() > 0 {
			fragment := block.Next(16 << 10)
			must(t, framer.WriteContinuation(3, block.Len() == 0, fragment))
		}
		for range 5000 {
			must(t, framer.WriteData(3, false, []byte("data")))
		}
		rig.shared.send(out.String())
		client.wantStatus(502)
		rig.wantDownloadWhole()
	})
}

// Go's server renews the connection's window only as its handlers read.
func TestSharing_UnreadCallsLeaveOthersAWindow(t *testing.T) {
	t.Parallel()
	const unread = 150
	arrived := make(chan string, unread+1)
	rig := newHTTPRig(t, path{h2c, h2c}, func(w http.ResponseWriter, r *http.Request) {
		arrived <- r.RemoteAddr
		if r.URL.Path == "/unread" {
			<-r.Context().Done()
		} else {
			n, _ := io.Copy(io.Discard, r.Body)
			fmt.Fprint(w, n)
		}
	})
	client := rig.dial().send(request("POST /", asCall, chunked))
	connections := map[string]bool{receive(t, "the call", arrived): true}
	var others []*wire
	for range unread {
		others = append(others, rig.dial().send(request("POST /unread", asCall, chunked)))
		connections[receive(t, "an unread call", arrived)] = true
	}
	equal(t, "at most three connections", len(connections) <= 3, true)
	var sent atomic.Int32
	for _, other := range others {
		go func() {
			_, _ = io.WriteString(other.Conn, chunk(pad(100_000)))
			sent.Add(1)
		}()
	}
	testkit.Eventually(t, "many times the window to be sent", func() bool { return sent.Load() == unread })

	wait := inBackground(t, func() error {
		_, err := io.WriteString(client.Conn, chunk(pad(2_000_000))+lastChunk)
		return err
	})
	equal(t, "bytes read", client.wantStatus(200).body, "2000000")
	must(t, wait())
}

func TestSharing_OrdinaryTrafficKeepsToOneConnection(t *testing.T) {
	t.Parallel()
	const clients = 60
	arrived, all := make(chan string, clients), make(chan struct{})
	rig := newHTTPRig(t, path{h2c, h2c}, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.CopyN(io.Discard, r.Body, 500)
		arrived <- r.RemoteAddr
		<-all
	})
	defer close(all)
	connections := map[string]bool{}
	for i := range clients {
		rig.dial().send([]string{
			request("GET /", "Cookie: "+pad(3000), "Authorization: Bearer "+pad(1500)),
			request("POST /", "Content-Length: 60000") + pad(500),
			request("POST /", asCall, chunked) + chunk(pad(500)),
		}[i%3])
		connections[receive(t, "a request", arrived)] = true
	}
	equal(t, "connections", len(connections), 1)
}

func TestSharing_ConnectionsOfTheirOwnAreLimited(t *testing.T) {
	t.Parallel()
	const crowd, fairShare, limit = 128, 4, 256
	arrived := make(chan string, 1)
	rig := newHTTPRig(t, path{h2c, h2c}, func(_ http.ResponseWriter, r *http.Request) {
		arrived <- r.RemoteAddr
		_, _ = io.Copy(io.Discard, r.Body)
	}, withTrusted("127.0.0.1/32"), withPool(func(p *proxy.Pool) { p.Connections.ConnectTimeout = 2 * time.Second }))
	connections := map[string]bool{}
	start := func(client int, more ...string) *wire {
		return rig.dial().send(request("POST /", append(more, chunked, fmt.Sprint("X-Forwarded-For: 192.0.2.", client))...))
	}
	admitted := func(client int, more ...string) *wire {
		w := start(client, more...)
		connections[receive(t, "a request", arrived)] = true
		return w
	}
	const announced = "Trailer: Sum"

	first := admitted(0, announced)
	for range crowd - 1 {
		admitted(0, announced)
	}
	start(0, announced).wantStatus(503)
	for i := range limit - crowd {
		admitted(1+i/fairShare, announced)
	}
	start(99, announced).wantStatus(503)
	equal(t, "connections", len(connections), limit)

	for range 10 {
		admitted(0)
	}
	equal(t, "connections, with uploads that can share", len(connections), limit+1)
	first.send(lastChunk).wantStatus(200)
	admitted(99, announced)
}

func TestSharing_UploadThatIsHeldUpIsNotFollowed(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t)
	must(t, rig.shared.framer.WriteWindowUpdate(0, 1<<20))
	rig.dial().send(request("POST /", asCall, chunked), chunk(pad(70_000)))
	for got := 0; got < 1<<16-1; {
		got += int(rig.shared.await(http2.FrameData).Header().Length)
	}
	client := rig.dial().send(get)
	rig.accept().awaitRequest().head(true, ":status=200")
	client.wantStatus(200)
}

// A backend may answer before it reads, so a body that waits for window must not hold up
// the response. Nor may the end of the response cut the body off.
func TestSharing_ResponseIsNotHeldUpByAShortBody(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t)
	must(t, rig.shared.framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize}))
	must(t, rig.shared.framer.WriteData(1, false, []byte("settled")))
	wantNext(t, rig.download, "settled")

	client := rig.dial().send(request("POST /", lengthOf("short")) + "short")
	rig.shared.await(http2.FrameHeaders)
	rig.shared.head(true, ":status=200")
	equal(t, "the status", client.head().status(), 200)
	must(t, rig.shared.framer.WriteWindowUpdate(rig.shared.stream, 100))
	data := rig.shared.await(http2.FrameData).(*http2.DataFrame)
	equal(t, "the request's body, and whether it ends", fmt.Sprint(string(data.Data()), data.StreamEnded()), "shorttrue")
}

// A body is kept in case the backend refuses it, whatever becomes of its request.
func TestSharing_KeptUploadIsGivenBack(t *testing.T) {
	onCases(t, map[string]func(client *wire, server *backendFrames){
		"answered": func(client *wire, server *backendFrames) {
			server.head(true, ":status=200")
			client.wantStatus(200)
		},
		"being answered": func(client *wire, server *backendFrames) {
			server.head(false, ":status=200")
			client.head()
		},
		"failed": func(client *wire, server *backendFrames) {
			server.reset()
			client.wantStatus(502)
		},
		"abandoned": func(client *wire, _ *backendFrames) { client.reset() },
	}, func(t *testing.T, end func(*wire, *backendFrames)) {
		const size = 600_000
		backend := newRawBackend(t)
		p := startProxy(t, withBackends(backend.addr), withHTTP2Backends)
		client := p.dial().send(request("POST /", fmt.Sprint("Content-Length: ", size)))
		wait := inBackground(t, func() error {
			_, err := io.WriteString(client, pad(size))
			return err
		})
		server := acceptFrames(t, backend)
		server.body()
		must(t, wait())
		equal(t, "the body is counted", p.Counters().MemoryHeld >= size, true)
		end(client, server)
		testkit.Eventually(t, "the body to be given back", func() bool { return p.Counters().MemoryHeld < size/4 })
	})
}

// The backend never renews its window, so two bodies take it down to the reserve.
func TestSharing_ScarceWindowIsAvoidedByBodies(t *testing.T) {
	t.Parallel()
	rig := newSharedRig(t)
	post := request("POST /", "Content-Length: 30000") + pad(30_000)
	rig.dial().send(post)
	rig.shared.awaitRequest()
	rig.dial().send(post)
	for got := 30_000; got < (1<<16)*3/4; {
		got += int(rig.shared.await(http2.FrameData).Header().Length)
	}

	client := rig.dial().send(post)
	rig.accept().awaitRequest().head(true, ":status=201")
	client.wantStatus(201)
	client.send(get)
	rig.shared.await(http2.FrameHeaders)
	rig.shared.head(true, ":status=200")
	client.wantStatus(200)
}
