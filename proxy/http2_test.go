package proxy_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/proxy"
)

func fieldNames(h http.Header) string { return strings.Join(slices.Sorted(maps.Keys(h)), " ") }

func TestHTTP2_EachSideSpeaksItsOwnVersionAndNothingIsInvented(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		seen := make(chan *http.Request, 1)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			seen <- r.Clone(r.Context())
			maps.Copy(w.Header(), http.Header{
				"Date": nil, "Content-Type": nil, "Set-Cookie": {"b=2", `a={"k":1}`}, "Content-Encoding": {"gzip", "br"},
			})
			_, _ = io.WriteString(w, "<html>")
		})
		req := rig.request("GET", "/", nil)
		req.Host = "Example.test:81"
		req.Header = http.Header{"User-Agent": nil, "Cookie": {`a="q"; j={"k":"v"}; flag`}, "X-Many": {"2", "1", "2"}}
		resp, body := rig.fetch(req, 200)
		got := receive(t, "the request", seen)
		equal(t, "HTTP/2 in front", resp.ProtoMajor == 2, p.front.http2())
		equal(t, "HTTP/2 behind", got.ProtoMajor == 2, p.back.http2())
		equal(t, "Host", got.Host, req.Host)
		equal(t, "request fields", fieldNames(got.Header), "Cookie X-Forwarded-For X-Forwarded-Host X-Forwarded-Proto X-Many")
		equal(t, "request values", fmt.Sprint(got.Header["Cookie"], got.Header["X-Many"]), `[a="q"; j={"k":"v"}; flag] [2 1 2]`)
		equal(t, "request length", got.ContentLength, 0)
		equal(t, "response fields", fmt.Sprint(resp.Header), `map[Content-Encoding:[gzip br] Content-Length:[6] Set-Cookie:[b=2 a={"k":1}]]`)
		equal(t, "body", body, "<html>")
		equal(t, "logged protocol", strings.HasPrefix(rig.logged(0).Protocol, "HTTP/2"), p.front.http2())
		rig.wantOnlyStatus(200)
	})
}

func TestHTTP2_TargetPassesByteForByte(t *testing.T) {
	onPaths(t, []path{{plain, h2c}, {h2c, plain}, {h2c, h2c}}, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) { flush(w, r.RequestURI) })
		for _, target := range oddTargets {
			req := rig.request("GET", "/", nil)
			if req.URL.Opaque = target; strings.HasPrefix(target, "//") {
				req.URL.Opaque, req.URL.Path = "", target
			}
			_, body := rig.fetch(req, 200)
			equal(t, "target", body, target)
		}
	})
}

func TestHTTP2_FieldsOfAnHTTP1ConnectionDoNotCross(t *testing.T) {
	t.Parallel()
	hops := []string{"Connection: keep-alive, X-Hop", "X-Hop: 1", "Keep-Alive: timeout=5", "Upgrade: other", chunked}
	rig := newHTTPRig(t, path{plain, h2c}, func(w http.ResponseWriter, r *http.Request) {
		flush(w, fieldNames(r.Header)+" "+r.Header.Get("TE"))
	})
	got := rig.dial().send(request("POST /", append(hops, "TE: gzip, trailers")...), lastChunk).wantStatus(200)
	equal(t, "request fields", got.body, "Te X-Forwarded-For X-Forwarded-Host X-Forwarded-Proto trailers")

	raw := newRawRig(t, path{h2c, plain})
	client := dialFrames(t, raw.addr)
	client.request(1, true, getFields...)
	server := raw.backend.accept()
	server.message()
	server.send(response("200 OK", hops...), lastChunk)
	equal(t, "response", client.outcome(1), ":status=200")
}

func TestHTTP2_H2CIsOptInAndSharesItsListener(t *testing.T) {
	t.Parallel()
	rig := newHTTPRig(t, path{h2c, plain}, http.NotFound)
	rig.dial().send(request("PUT /")).wantStatus(404)
	rig.dial().send(lines("GET / HTTP/1.0")).wantStatus(404) // shorter than the preface
	rig.fetch(rig.request("GET", "/", nil), 404)

	rig = newHTTPRig(t, path{h2c, plain}, http.NotFound, func(o *proxy.Options) { o.Listeners[0].H2C = false })
	if resp, err := rig.transport.RoundTrip(rig.request("GET", "/", nil)); err == nil {
		t.Errorf("got %s over h2c", resp.Status)
	}
}

func TestHTTP2_BodilessResponses(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			switch r.URL.Path {
			case "/sized":
				w.Header().Set("Content-Length", "1234")
			case "/204":
				w.WriteHeader(http.StatusNoContent)
			case "/304":
				w.WriteHeader(http.StatusNotModified)
			}
		})
		for _, c := range []struct {
			method, target, length string
			status                 int
		}{{"HEAD", "/sized", "1234", 200}, {"HEAD", "/unsized", "", 200}, {"GET", "/204", "", 204}, {"GET", "/304", "", 304}, {"GET", "/empty", "0", 200}} {
			resp, body := rig.fetch(rig.request(c.method, c.target, nil), c.status)
			equal(t, "Content-Length and body of "+c.target, resp.Header.Get("Content-Length")+body, c.length)
		}
	})
}

func TestHTTP2_EachPieceArrivesAsSent(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		pieces := make(chan string, 1)
		defer close(pieces)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "100")
			flush(w, "")
			for piece := range pieces {
				flush(w, piece)
			}
		})
		resp := rig.begin(rig.request("GET", "/", nil))
		for _, piece := range []string{"data: 1\n\n", ":"} {
			pieces <- piece
			wantNext(t, resp.Body, piece)
		}
	})
}

func TestHTTP2_TrailersAreRelayed(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			if r.URL.Path == "/announced" {
				w.Header().Set("Trailer", "X-Sum")
				defer func() { w.Header()["X-Sum"] = r.Trailer["X-Sum"] }()
			} else {
				defer func() { w.Header()[http.TrailerPrefix+"X-Sum"] = r.Trailer["X-Sum"] }()
			}
			flush(w, string(body))
		})
		for _, target := range []string{"/announced", "/unannounced"} {
			for _, content := range []string{"data", ""} {
				req := rig.request("POST", target, io.MultiReader(strings.NewReader(content)))
				req.Trailer, req.TransferEncoding = http.Header{"X-Sum": {"1", "2"}}, []string{"chunked"}
				resp, body := rig.fetch(req, 200)
				equal(t, "body", body, content)
				equal(t, "trailers of "+target+" after "+content, fmt.Sprint(resp.Trailer), "map[X-Sum:[1 2]]")
				equal(t, "X-Sum in the head", resp.Header.Get("X-Sum"), "")
			}
		}
	})
}

func TestHTTP2_InterimResponsesAreRelayed(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		hinted := make(chan string, 2)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Link", "</a.css>")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			select {
			case hint := <-hinted:
				flush(w, hint)
			case <-r.Context().Done():
			}
		})
		req := rig.request("GET", "/", nil)
		resp, body := rig.fetch(req.WithContext(httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(code int, h textproto.MIMEHeader) error {
				hinted <- fmt.Sprint(code, h["Link"])
				return nil
			},
		})), 200)
		equal(t, "what the client got first", body, "103 [</a.css>]")
		equal(t, "Link in the final head", resp.Header.Get("Link"), "")
		rig.wantOnlyStatus(200)
	})
}

func TestHTTP2_ExpectContinue(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/private" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			body, _ := io.ReadAll(r.Body)
			flush(w, string(body))
		})
		rig.transport.ExpectContinueTimeout = time.Hour
		post := func(target string, status int) string {
			req := rig.request("POST", target, strings.NewReader("data"))
			req.Header.Set("Expect", "100-continue")
			_, body := rig.fetch(req, status)
			return body
		}
		post("/private", 401)
		rig.wantOnlyStatus(401)
		equal(t, "echo", post("/", 200), "data")
	})
}

func TestHTTP2_AnswerBeforeTheUploadEndsReachesTheClient(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.CopyN(io.Discard, r.Body, 100_000)
			http.Error(w, "too big", http.StatusRequestEntityTooLarge)
		})
		body, upload := io.Pipe()
		defer body.Close()
		go func() { upload.CloseWithError(sendNoise(upload, 1<<30)) }()
		_, text := rig.fetch(rig.request("POST", "/", body), 413)
		equal(t, "body", text, "too big\n")
		rig.wantOnlyStatus(413)
	})
}

func TestHTTP2_CancellationReachesTheBackend(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		arrived, ended := make(chan bool, 1), make(chan bool, 1)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/begun" {
				flush(w, "part")
			}
			arrived <- true
			<-r.Context().Done()
			ended <- true
		})
		req := rig.request("GET", "/silent", nil)
		ctx, cancel := context.WithCancel(req.Context())
		defer cancel()
		wait := inBackground(t, func() error {
			_, err := rig.transport.RoundTrip(req.WithContext(ctx))
			return err
		})
		receive(t, "the request", arrived)
		cancel()
		equal(t, "the client was cancelled", errors.Is(wait(), context.Canceled), true)
		receive(t, "the silent request to end", ended)
		equal(t, "logged status", rig.logged(0).Status, 499)

		resp := rig.begin(rig.request("GET", "/begun", nil))
		wantNext(t, resp.Body, "part")
		resp.Body.Close()
		receive(t, "the begun request to end", ended)
		equal(t, "logged reason", rig.logged(1).Error, "client_closed")
	})
}

func TestHTTP2_BrokenResponseAbortsTheClient(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		die := make(chan bool)
		defer close(die)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/unsized" {
				w.Header().Set("Content-Length", "100")
			}
			flush(w, "part")
			if <-die; r.URL.Path != "/short" {
				panic(http.ErrAbortHandler)
			}
		})
		for i, target := range []string{"/unsized", "/sized", "/short"} {
			resp := rig.begin(rig.request("GET", target, nil))
			wantNext(t, resp.Body, "part")
			die <- true
			equal(t, "bytes after the break", wantBroken(t, resp.Body), "")
			equal(t, "logged reason", rig.logged(i).Error, "response_broken")
		}
	})
}

func TestHTTP2_BrokenUploadAbortsTheBackend(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		results := make(chan error, 2)
		rig := newHTTPRig(t, p, func(_ http.ResponseWriter, r *http.Request) {
			_, err := io.CopyN(io.Discard, r.Body, 4)
			results <- err
			_, err = io.Copy(io.Discard, r.Body)
			results <- err
		})
		for i, length := range []int64{-1, 1_000_000} {
			body, upload := io.Pipe()
			req := rig.request("PUT", "/", body)
			req.ContentLength = length
			wait := inBackground(t, func() error {
				_, err := rig.transport.RoundTrip(req)
				return err
			})
			must(t, sendNoise(upload, 10_000))
			must(t, receive(t, "the start of the body", results))
			upload.CloseWithError(errors.New("the client died"))
			equal(t, "the client failed", wait() != nil, true)
			equal(t, "the backend's body broke off", receive(t, "the end of the body", results) != nil, true)
			equal(t, "logged reason", rig.logged(i).Error, "client_closed")
		}
	})
}

func TestHTTP2_StallsTimeOut(t *testing.T) {
	onPaths(t, http2Paths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			if _, err := io.Copy(io.Discard, r.Body); err == nil {
				flush(w, "part")
			}
			<-r.Context().Done()
		}, withTimeouts(proxy.Timeouts{Body: 700 * time.Millisecond}))
		resp := rig.begin(rig.request("GET", "/", nil))
		body, upload := io.Pipe()
		defer upload.Close()
		rig.fetch(rig.request("POST", "/", body), 408)
		wantBroken(t, resp.Body)
		rig.wantFailure("body_timeout")
		rig.wantFailure("client_timeout")
	})
}

func TestHTTP2_ResetRequestIsRepeatedOnlyIfIdempotent(t *testing.T) {
	onPaths(t, []path{{plain, h2c}, {h2c, h2c}, {h2c, plain}}, func(t *testing.T, p path) {
		for method, status := range map[string]int{"POST": 502, "PUT": 200} {
			var deliveries atomic.Int32
			handler := func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				if deliveries.Add(1) == 1 {
					panic(http.ErrAbortHandler)
				}
				flush(w, string(body))
			}
			rig := newHTTPRig(t, p, handler, withBackends(serveHop(t, p.back, nil, handler)))
			_, body := rig.fetch(rig.request(method, "/", strings.NewReader("data")), status)
			if status == http.StatusOK {
				equal(t, "replayed body", body, "data")
			} else {
				equal(t, "deliveries of the POST", deliveries.Load(), 1)
			}
		}
	})
}

func TestHTTP2_StreamsOfOneConnectionRunTogether(t *testing.T) {
	onPaths(t, []path{{h2, plain}, {h2c, h2c}}, func(t *testing.T, p path) {
		const streams = 20
		var all sync.WaitGroup
		all.Add(streams)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			flush(w, "")
			all.Done()
			all.Wait()
			flush(w, r.URL.Path)
		})
		var responses []*http.Response
		for i := range streams {
			responses = append(responses, rig.begin(rig.request("GET", fmt.Sprint("/", i), nil)))
		}
		for i, resp := range responses {
			wantNext(t, resp.Body, fmt.Sprint("/", i))
		}
		equal(t, "connections", rig.Counters().Accepted, 1)
	})
}

func TestHTTP2_BackendWithoutItGets502(t *testing.T) {
	onPaths(t, []path{{plain, plain}, {plain, https}}, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, http.NotFound, func(o *proxy.Options) { o.Pools[0].Protocol = proxy.HTTP2 })
		rig.fetch(rig.request("GET", "/", nil), 502)
	})
}

func TestHTTP2_PoolUpgradesOverHTTP1(t *testing.T) {
	onPaths(t, []path{{plain, plain}, {plain, https}}, func(t *testing.T, p path) {
		client, server := newRawRig(t, p, func(o *proxy.Options) { o.Pools[0].Protocol = proxy.HTTP2 }).tunnel()
		client.send("ping")
		wantNext(t, server, "ping")
	})
}
