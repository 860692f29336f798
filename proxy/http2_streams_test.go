package proxy_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/net/http2"

	"kwise/internal/testkit"
)

// backendFrames is the backend's end of an HTTP/2 connection.
type backendFrames struct {
	*wire
	framer *http2.Framer
	window uint32 // that the proxy gives each stream
	stream uint32 // of the latest request
}

func acceptFrames(t *testing.T, backend *rawBackend) *backendFrames {
	conn := backend.accept()
	wantNext(t, conn, http2.ClientPreface)
	b := &backendFrames{wire: conn, framer: http2.NewFramer(conn, conn)}
	must(t, b.framer.WriteSettings())
	return b
}

// awaitRequest reads up to the end of a request.
func (b *backendFrames) awaitRequest() *backendFrames {
	for {
		frame, err := b.framer.ReadFrame()
		must(b.t, err)
		if settings, ok := frame.(*http2.SettingsFrame); ok && !settings.IsAck() {
			b.window, _ = settings.Value(http2.SettingInitialWindowSize)
		}
		if last, ok := frame.(interface{ StreamEnded() bool }); ok && last.StreamEnded() {
			b.stream = frame.Header().StreamID
			return b
		}
	}
}

// net/http would send it again, and then wait for ever for the answer.
func TestHTTP2_PostIsNotRepeatedAfterAReset(t *testing.T) {
	onCases(t, map[string]string{"with a body": "pay", "without": ""}, func(t *testing.T, body string) {
		backend := newRawBackend(t)
		client := startProxy(t, withBackends(backend.addr), withHTTP2Backends).dial().send(request("POST /", lengthOf(body)), body)
		server := acceptFrames(t, backend).awaitRequest()
		equal(t, "bytes that a stalled stream may hold", server.window, 16<<10)
		must(t, server.framer.WriteRSTStream(server.stream, http2.ErrCodeProtocol))
		client.wantStatus(502)
	})
}

func TestHTTP2_TrailersFollowADeclaredEmptyBody(t *testing.T) {
	t.Parallel()
	rig := newHTTPRig(t, path{h2c, h2c}, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "0")
		flush(w, "")
		w.Header().Set(http.TrailerPrefix+"Grpc-Status", "5")
	})
	resp, _ := rig.fetch(rig.request("GET", "/", nil), 200)
	equal(t, "trailer", resp.Trailer.Get("Grpc-Status"), "5")
}

// countingReader is an endless body.
type countingReader struct{ reads chan struct{} }

func (r countingReader) Read(p []byte) (int, error) {
	select {
	case r.reads <- struct{}{}:
	default:
	}
	return len(p), nil
}

func TestHTTP2_StalledUploadDoesNotStarveItsConnection(t *testing.T) {
	t.Parallel()
	rig := newHTTPRig(t, path{h2c, plain}, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/stall" {
			<-t.Context().Done()
			return
		}
		n, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, n)
	})
	rig.fetch(rig.request("GET", "/", nil), 200)
	endless := countingReader{make(chan struct{}, 1)}
	stalled := rig.request("POST", "/stall", endless)
	go func() { _, _ = rig.transport.RoundTrip(stalled) }()
	receive(t, "the upload to start", endless.reads)

	// Uploads must get through until the endless one has stalled, and after.
	quiet := 0
	testkit.Eventually(t, "the upload to stall", func() bool {
		_, got := rig.fetch(rig.request("POST", "/", bytes.NewReader(make([]byte, 100_000))), 200)
		equal(t, "bytes uploaded", got, "100000")
		if quiet++; len(endless.reads) > 0 {
			<-endless.reads
			quiet = 0
		}
		return quiet == 10
	})
}

// Without a copy of the header map, this is a data race that ends the process.
func TestHTTP2_ResetsDuringInterimResponses(t *testing.T) {
	t.Parallel()
	rig := newHTTPRig(t, path{h2c, plain}, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/last" {
			return
		}
		for i := range 300 {
			w.Header().Set(fmt.Sprint("X-Hint-", i), strings.Repeat("x", 20))
		}
		for range 10 {
			w.WriteHeader(http.StatusEarlyHints)
		}
	})
	client := dialFrames(t, rig.addr)
	for stream := uint32(1); stream < 120; stream += 2 {
		client.request(stream, true, getWith()...)
		client.outcome(stream)
		must(t, client.framer.WriteRSTStream(stream, http2.ErrCodeCancel))
	}
	rig.fetch(rig.request("GET", "/last", nil), 200)
}
