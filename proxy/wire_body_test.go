package proxy_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"kwise/proxy"
)

const chunked = "Transfer-Encoding: chunked"

// noise has an odd length, so that no buffer size hides a misplaced piece.
var noise = sync.OnceValue(func() []byte {
	b := make([]byte, 1<<20+7)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(b)
	return b
})

// sendNoise writes size bytes of repeated noise.
func sendNoise(w io.Writer, size int) error {
	for ; size > 0; size -= len(noise()) {
		if _, err := w.Write(noise()[:min(size, len(noise()))]); err != nil {
			return err
		}
	}
	return nil
}

// checkNoise reads to the end, which must come after sendNoise's size bytes.
func checkNoise(r io.Reader, size int) error {
	buf := make([]byte, 128<<10)
	for at := 0; ; {
		want := noise()[at%len(noise()):]
		n, err := r.Read(buf[:min(len(buf), len(want))])
		if !bytes.Equal(buf[:n], want[:n]) {
			return fmt.Errorf("wrong content after %d bytes", at)
		}
		if at += n; errors.Is(err, io.EOF) && at == size {
			return nil
		} else if err != nil {
			return fmt.Errorf("after %d of %d bytes: %w", at, size, err)
		}
	}
}

// inBackground runs work while the test goes on, and returns a wait for its end.
func inBackground(t *testing.T, work func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	return func() error { return receive(t, "work in the background", done) }
}

func TestWire_MultipartBodyIsOpaque(t *testing.T) {
	onCases(t, map[string]string{
		"well formed": "preamble\r\n--b\r\nContent-Disposition: form-data; name=z; filename=f\r\ncontent-type: a/b\r\n\r\n\x00\xff\r\n" +
			"--b\r\nContent-Disposition: form-data; name=a\r\n\r\n1\r\n--b--\r\nepilogue",
		"malformed": "--other\r\nno head at all",
	}, func(t *testing.T, body string) {
		_, server := newRawRig(t, direct).open(request("POST /", "Content-Type: multipart/form-data; boundary=b", lengthOf(body)), body)
		got := server.message()
		equal(t, "body", got.body, body)
		equal(t, "Content-Type", got.get("Content-Type"), "multipart/form-data; boundary=b")
	})
}

func TestWire_LargeBodiesArriveIntact(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		size := 3<<20 + 1
		if p == direct {
			size = 40<<20 + 1 // cheap here, where the kernel moves the bytes
		}
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			if err := checkNoise(r.Body, size); err != nil {
				http.Error(w, err.Error(), http.StatusTeapot)
				return
			}
			if r.ContentLength > 0 {
				w.Header().Set("Content-Length", fmt.Sprint(size))
			}
			_ = sendNoise(w, size)
		})
		for i, length := range []int64{int64(size), -1} {
			body, upload := io.Pipe()
			go func() { upload.CloseWithError(sendNoise(upload, size)) }()
			req := rig.request("PUT", "/", body)
			req.ContentLength = length
			resp := rig.begin(req)
			equal(t, "status", resp.StatusCode, 200)
			equal(t, "length", resp.ContentLength, length)
			must(t, checkNoise(resp.Body, size))
			equal(t, "logged bytes", rig.logged(i).Bytes, size)
		}
	})
}

func TestWire_BodiesEndExactlyAtEverySize(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		client, server := newRawRig(t, p).open(request("GET /next"))
		answerNext(t, client, server)
		for _, around := range []int{1, 4 << 10, 16 << 10, 32 << 10, 64 << 10, 256 << 10} {
			for size := around - 1; size <= around+1; size++ {
				body := string(noise()[:size])
				// The request behind the body tempts the proxy to take too much.
				sent := inBackground(t, func() error {
					_, err := io.WriteString(client, request("POST /", lengthOf(body))+body+request("GET /next"))
					return err
				})
				equal(t, fmt.Sprint("upload of ", size), server.message().body == body, true)
				must(t, sent())
				sent = inBackground(t, func() error {
					_, err := io.WriteString(server, okWith(body))
					return err
				})
				equal(t, fmt.Sprint("download of ", size), client.wantStatus(200).body == body, true)
				must(t, sent())
				answerNext(t, client, server)
			}
		}
	})
}

// fill writes noise until the peer has stopped taking it, or for limit bytes,
// and returns how many were written.
func fill(w *wire, limit int) (written int) {
	for written < limit {
		piece := noise()[written%len(noise()):]
		_ = w.SetWriteDeadline(time.Now().Add(300 * time.Millisecond))
		n, err := w.Conn.Write(piece[:min(len(piece), limit-written)])
		if written += n; err != nil {
			break
		}
	}
	return written
}

func TestWire_SlowReaderHoldsTheSenderBack(t *testing.T) {
	const size = 256 << 20 // far more than the sockets can hold
	declared := fmt.Sprint("Content-Length: ", size)
	onCases(t, map[string]func(*rawRig) (from, to *wire){
		"download": func(rig *rawRig) (from, to *wire) {
			client, server := rig.open(get)
			server.message()
			return server.send(response("200 OK", declared)), client
		},
		"upload": func(rig *rawRig) (from, to *wire) { return rig.open(request("PUT /", declared)) },
	}, func(t *testing.T, begin func(*rawRig) (from, to *wire)) {
		from, to := begin(newRawRig(t, direct))
		written := fill(from, size)
		if written > size/2 {
			t.Fatalf("the proxy took %d bytes that nobody was reading", written)
		}
		must(t, checkNoise(io.LimitReader(to.body(to.head()), int64(written)), written))
	})
}

func TestWire_BodilessResponsesAreAnsweredAtOnce(t *testing.T) {
	type testCase struct{ method, head, length string }
	onCases(t, map[string]testCase{
		"HEAD":              {"HEAD", response("200 OK", "Content-Length: 1234"), "1234"},
		"HEAD of a stream":  {"HEAD", response("200 OK", chunked), ""},
		"HEAD of no length": {"HEAD", response("200 OK"), ""},
		"HEAD of an error":  {"HEAD", response("404 Not Found", "Content-Length: 9"), "9"},
		"204":               {"DELETE", response("204 No Content"), ""},
		"204 with a length": {"GET", response("204 No Content", "Content-Length: 0"), ""},
		"304":               {"GET", response("304 Not Modified"), ""},
		"304 with a length": {"GET", response("304 Not Modified", "Content-Length: 1234"), "1234"},
		"304 of a stream":   {"GET", response("304 Not Modified", chunked), ""},
	}, func(t *testing.T, c testCase) {
		client, server := newRawRig(t, direct).open(request(c.method + " /"))
		server.message()
		server.send(c.head)
		got := client.head()
		equal(t, "status line", strings.HasPrefix(c.head, got.start+"\r\n"), true)
		equal(t, "Content-Length", got.get("Content-Length"), c.length)
		wantInStep(t, client, server)
	})
}

func TestWire_OwnErrorToHEADHasNoBody(t *testing.T) {
	t.Parallel()
	client := startProxy(t, withBackends(deadAddr(t))).dial().send(request("HEAD /", "Connection: close"))
	equal(t, "status", client.head().status(), 502)
	client.wantClosed()
}

func TestWire_ResponseEndedByCloseArrivesWhole(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p)
		client := rig.dial()
		for head, size := range map[string]int{
			response("200 OK"):                      3 << 20,
			response("200 OK", "Connection: close"): 0,
			lines("HTTP/1.0 200 OK"):                5,
		} {
			client.send(get)
			server := rig.backend.accept()
			server.message()
			server.send(head)
			sent := inBackground(t, func() error { return errors.Join(sendNoise(server, size), server.Close()) })
			must(t, checkNoise(strings.NewReader(client.wantStatus(200).body), size))
			must(t, sent())
		}
	})
}

func TestWire_EachPieceOfAResponseArrivesAsSent(t *testing.T) {
	events := []string{"data: 1\n\n", ":", "data: " + strings.Repeat("x", 100_000) + "\n\n", "data: last\n\n"}
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for _, framing := range []string{chunked, lengthOf(strings.Join(events, "")), "Connection: close"} {
			client, server := newRawRig(t, p).open(get)
			server.message()
			server.send(response("200 OK", "Content-Type: text/event-stream", framing))
			body := client.body(client.head())
			for _, event := range events {
				if framing == chunked {
					server.send(chunk(event))
				} else {
					server.send(event)
				}
				wantNext(t, body, event)
			}
		}
	})
}

func TestWire_BodiesFlowBothWaysAtOnce(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			flush(w, "")
			for buf := make([]byte, 100); ; {
				n, err := r.Body.Read(buf)
				if flush(w, string(buf[:n])); err != nil {
					return
				}
			}
		})
		body, upload := io.Pipe()
		defer upload.Close()
		resp := rig.begin(rig.request("POST", "/", body))
		for _, piece := range []string{"one", "2", "three"} {
			_, err := io.WriteString(upload, piece)
			must(t, err)
			wantNext(t, resp.Body, piece)
		}
		upload.Close()
		must(t, checkNoise(resp.Body, 0))
	})
}

// cutBody is the start of a body, as sent and as decoded.
type cutBody struct{ framing, sent, content string }

func cutBodies() map[string]cutBody {
	large := string(noise()[:200_000])
	return map[string]cutBody{
		"declared length":    {"Content-Length: 100", "part", "part"},
		"large":              {"Content-Length: 10000000", large, large},
		"between chunks":     {chunked, chunk("part"), "part"},
		"inside a chunk":     {chunked, "10\r\npart", "part"},
		"inside a size line": {chunked, chunk("part") + "0", "part"},
		"inside trailers":    {chunked, chunk("part") + "0\r\nX-Sum: 1\r\n", "part"},
	}
}

func TestWire_BackendDyingMidBodyAbortsTheClient(t *testing.T) {
	onCases(t, cutBodies(), func(t *testing.T, c cutBody) {
		for _, p := range http1Paths {
			rig := newRawRig(t, p)
			client, server := rig.open(get)
			server.message()
			server.send(response("200 OK", c.framing), c.sent)
			body := client.body(client.head())
			wantNext(t, body, c.content)
			server.Close()
			equal(t, "bytes after the break", wantBroken(t, body), "")
			client.wantClosed()
			rig.wantFailure("response_broken")
			equal(t, "backend connections", rig.backend.accepted.Load(), 1)
		}
	})
}

func TestWire_ResetOfAResponseWithoutLengthAbortsTheClient(t *testing.T) {
	onCases(t, map[string]string{"HTTP/1.1": get, "HTTP/1.0": lines("GET / HTTP/1.0")}, func(t *testing.T, req string) {
		for _, p := range []path{direct, {https, plain}} {
			client, server := newRawRig(t, p).open(req)
			server.message()
			server.send(response("200 OK"), "part")
			body := client.body(client.head())
			wantNext(t, body, "part")
			server.reset()
			equal(t, "bytes after the break", wantBroken(t, body), "")
		}
	})
}

func TestWire_ClientDyingMidUploadAbortsTheBackend(t *testing.T) {
	onCases(t, cutBodies(), func(t *testing.T, c cutBody) {
		for _, p := range http1Paths {
			for _, die := range []func(*wire){(*wire).reset, (*wire).closeWrite} {
				rig := newRawRig(t, p)
				client, server := rig.open(request("PUT /", c.framing), c.sent)
				body := server.body(server.head())
				wantNext(t, body, c.content)
				die(client)
				equal(t, "bytes after the break", wantBroken(t, body), "")
				equal(t, "logged reason", rig.logged(0).Error, "client_closed")
				equal(t, "backend connections", rig.backend.accepted.Load(), 1)
			}
		}
	})
}

func TestWire_TrailersAreRelayed(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for _, announced := range []string{"X-Sum, X-Sig", ""} {
			fields := []string{chunked}
			if announced != "" {
				fields = append(fields, "Trailer: "+announced)
			}
			body := chunk("data") + lines("0", "X-Sum: 1", "x-sig: s", "X-Sum: 2")
			client, server := newRawRig(t, p).open(request("POST /", fields...), body)
			req := server.message()
			server.send(response("200 OK", fields...), body)
			for _, got := range []message{req, client.wantStatus(200)} {
				equal(t, "trailers of "+got.start, fmt.Sprint(got.trailers), "[X-Sum: 1 x-sig: s X-Sum: 2]")
				equal(t, "Trailer", got.get("Trailer"), announced)
				equal(t, "X-Sum in the head", got.get("X-Sum"), "")
			}
			wantInStep(t, client, server)
		}
	})
}

func TestWire_TrailersCannotBringBackWhatTheHeadLost(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct, func(o *proxy.Options) {
		rules := proxy.HeaderRules{Set: map[string]string{"X-Role": "guest"}, Remove: []string{"X-Secret"}}
		o.Routes[0].RequestHeaders, o.Routes[0].ResponseHeaders = rules, rules
	})
	body := lines("0", "Content-Length: 5", chunked, "Connection: close", "X-Role: admin", "X-Secret: 1", "X-Sum: 1")
	client, server := rig.open(request("POST /", chunked), "0\r\nX-Forwarded-For: 192.0.2.1\r\nHost: other.test", body[1:])
	equal(t, "request trailers", fmt.Sprint(server.message().trailers), "[X-Sum: 1]")
	server.send(response("200 OK", chunked), body)
	equal(t, "response trailers", fmt.Sprint(client.wantStatus(200).trailers), "[X-Sum: 1]")
}

func TestWire_EveryValidSpellingOfChunksIsRead(t *testing.T) {
	t.Parallel()
	const body = "00A;name\r\n0123456789\r\nb;a=1;q=\"x; \\\"y\"\r\n\r\n0\r\n\r\nabcd\r\n1 ; a = b\r\n!\r\n000;end\r\n\r\n"
	const content = "0123456789\r\n0\r\n\r\nabcd!"
	client, server := newRawRig(t, direct).open(request("POST /", "transfer-encoding:\tChunked "), body)
	equal(t, "request body", server.message().body, content)
	server.send(response("200 OK", "TRANSFER-ENCODING: CHUNKED"), body)
	equal(t, "response body", client.wantStatus(200).body, content)
	wantInStep(t, client, server)
}

func TestWire_BodyLimit(t *testing.T) {
	const limit = 100_000
	onPaths(t, allPaths, func(t *testing.T, p path) {
		complete := make(chan int64, 4)
		rig := newHTTPRig(t, p, func(_ http.ResponseWriter, r *http.Request) {
			if n, err := io.Copy(io.Discard, r.Body); err == nil {
				complete <- n
			}
		}, func(o *proxy.Options) { o.Routes[0].MaxBodyBytes = limit })
		for _, declared := range []bool{true, false} {
			for _, c := range []struct{ size, status int }{{limit + 1, 413}, {limit, 200}} {
				req := rig.request("POST", "/", bytes.NewReader(noise()[:c.size]))
				if !declared {
					req.ContentLength = -1
				}
				rig.fetch(req, c.status)
			}
			equal(t, "size of the body that the backend got whole", receive(t, "a body", complete), limit)
		}
		rig.wantFailure("body_too_large")
	})
}

func TestWire_DeclaredExcessIsRefusedBeforeTheUpload(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct, func(o *proxy.Options) { o.Routes[0].MaxBodyBytes = 10 })
	rig.dial().send(request("POST /", "Content-Length: 11", "Expect: 100-continue")).wantStatus(413)
	equal(t, "backend connections", rig.backend.accepted.Load(), 0)
}
