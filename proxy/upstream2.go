package proxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
)

// An HTTP/2 connection that has been silent for pingAfter is pinged, and closed
// if that goes unanswered. gRPC servers punish pings under five minutes apart.
const (
	pingAfter   = 6 * time.Minute
	pingTimeout = 15 * time.Second
)

var (
	errNoHTTP2 = errors.New("the backend did not agree to HTTP/2")
	errRefused = errors.New("the backend reset or refused the stream")
)

// dialError marks a failure that came before any of a request was sent.
type dialError struct{ error }

func (e dialError) Unwrap() error { return e.error }

func newHTTP2Transport(b *backend, maxHeadBytes int) *http.Transport {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		stream, err := b.dial(ctx, HTTP2)
		switch {
		case err != nil:
			return nil, dialError{err}
		case stream.TLS == nil:
			return stream.Conn, nil
		case stream.TLS.ConnectionState().NegotiatedProtocol != HTTP2.alpn():
			_ = stream.Conn.Close()
			return nil, dialError{errNoHTTP2}
		}
		return stream.TLS, nil
	}
	protocols := new(http.Protocols)
	protocols.SetHTTP2(b.TLS)
	protocols.SetUnencryptedHTTP2(!b.TLS)
	return &http.Transport{
		DialContext:    dial,
		DialTLSContext: dial,
		Protocols:      protocols,
		HTTP2: &http.HTTP2Config{
			SendPingTimeout: pingAfter, PingTimeout: pingTimeout,
			WriteByteTimeout: h2WriteStall, MaxReceiveBufferPerStream: streamWindow,
		},
		DisableCompression:     true,
		IdleConnTimeout:        b.link.IdleTimeout,
		MaxResponseHeaderBytes: int64(maxHeadBytes),
	}
}

// call is an attempt on a backend that speaks HTTP/2.
type call struct {
	backend *backend
	ctx     context.Context
	cancel  context.CancelCauseFunc

	// interim never fills, so a slow client cannot hold up the goroutine that
	// reads the connection for all of them.
	interimMu sync.Mutex
	interim   []http1.Response
	informed  chan struct{}

	answered chan struct{} // closed when resp or err is set
	resp     *http.Response
	err      error

	sends  atomic.Int32 // of the request's head
	reused bool         // the connection; set before answered
	upload *callBody
}

func newCall(b *backend) *call {
	c := &call{backend: b, informed: make(chan struct{}, 1), answered: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	return c
}

func (c *call) send(x *exchange) {
	req := c.backend.newRequest(string(x.req.method), string(x.req.host), string(x.req.target))
	addFields(req.Header, x.req.fields)
	switch {
	case x.req.stream != nil:
		c.upload = newCallBody(x, req)
		req.Body, req.ContentLength = c.upload, x.req.length
	case len(x.req.whole) > 0:
		whole := bytes.Clone(x.req.whole) // net/http may read it after the exchange
		req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(whole)), nil }
		req.Body, _ = req.GetBody()
		req.ContentLength = int64(len(whole))
	}
	req = req.WithContext(httptrace.WithClientTrace(c.ctx, c.trace(x)))
	go func() {
		defer close(c.answered)
		c.resp, c.err = c.backend.http2.RoundTrip(req)
	}()
}

func (c *call) trace(x *exchange) *httptrace.ClientTrace {
	maySend, wait := int32(1), x.firstWait()
	if x.req.replayable() {
		maySend++
	}
	return &httptrace.ClientTrace{
		// After some resets net/http starts over by itself, whatever the method.
		GetConn: func(string) {
			if c.sends.Load() >= maySend {
				c.cancel(errRefused)
			}
		},
		GotConn: func(info httptrace.GotConnInfo) {
			c.reused = info.Reused
			x.watch.allow(time.Now(), wait)
		},
		WroteHeaders:   func() { c.sends.Add(1) },
		Got1xxResponse: c.queueInterim,
	}
}

// newRequest returns a request whose target net/http sends as it is.
func (b *backend) newRequest(method, host, target string) *http.Request {
	if host == "" {
		host = b.Address
	}
	u := &url.URL{Scheme: "http", Host: b.Address}
	if b.TLS {
		u.Scheme = "https"
	}
	if u.Opaque, u.RawQuery, u.ForceQuery = strings.Cut(target, "?"); strings.HasPrefix(target, "//") {
		u.Opaque = "//" + host + u.Opaque // or the first segment is taken for a host
	}
	// A key with no values keeps net/http from inventing the field.
	return &http.Request{Method: method, URL: u, Host: host, Header: http.Header{"User-Agent": nil}}
}

func (c *call) queueInterim(status int, header textproto.MIMEHeader) error {
	c.interimMu.Lock()
	defer c.interimMu.Unlock()
	if len(c.interim) == maxInterim {
		return errInterim
	}
	c.interim = append(c.interim, newResponse(status, http.Header(header)))
	select {
	case c.informed <- struct{}{}:
	default:
	}
	return nil
}

func (c *call) nextInterim(into *http1.Response) bool {
	c.interimMu.Lock()
	defer c.interimMu.Unlock()
	if len(c.interim) == 0 {
		return false
	}
	*into, c.interim = c.interim[0], c.interim[1:]
	return true
}

func newResponse(status int, header http.Header) http1.Response {
	return http1.Response{Status: status, Reason: []byte(http.StatusText(status)), Fields: appendFields(nil, header)}
}

func (c *call) head(into *http1.Response, _ int) fault {
	for answered := false; ; {
		if c.nextInterim(into) {
			return fault{}
		}
		if answered {
			break
		}
		select {
		case <-c.informed:
		case <-c.answered:
			answered = true
		}
	}
	switch {
	case errors.As(c.err, new(dialError)) && !c.upload.begun():
		return fault{connectFailed, c.err}
	case c.err != nil && !c.connectionFailed():
		return fault{backendClosed, excused{fmt.Errorf("no response: %w", c.err)}}
	case c.err != nil:
		return fault{backendClosed, fmt.Errorf("no response: %w", c.err)}
	case c.resp.StatusCode < 200 || c.resp.StatusCode > 999:
		return fault{badResponse, errors.New("invalid status " + strconv.Itoa(c.resp.StatusCode))}
	}
	*into = newResponse(c.resp.StatusCode, c.resp.Header)
	into.Length = max(c.resp.ContentLength, unknownLength)
	_, declared := c.resp.Header["Content-Length"]
	into.Implied = !declared
	if len(c.resp.Trailer) > 0 && (declared || into.Length != 0) {
		into.Length = unknownLength // in HTTP/1.1 only a chunked body has room for them
		into.Fields = append(into.Fields, announce(c.resp.Trailer))
	}
	return fault{}
}

func (c *call) content(length int64) body {
	// Trailers can follow a declared length of zero.
	ended := length == 0 && c.resp.Header.Get("Content-Length") != "0"
	return &readerBody{r: c.resp.Body, left: length, trailers: &c.resp.Trailer, ended: ended}
}

// connectionFailed tells that from a request that net/http would not send, and
// from a reset of its stream alone, which a live gRPC server sends at a deadline.
func (c *call) connectionFailed() bool {
	return c.sends.Load() > 0 && !errors.As(c.err, new(http2.StreamError)) && !errors.Is(context.Cause(c.ctx), errRefused)
}

func (c *call) abort() { c.cancel(nil) }

func (c *call) release(x *exchange, _ bool) {
	c.abort()
	c.upload.stop(x)
	<-c.answered
	x.reused = c.reused && c.err != nil && c.connectionFailed()
	if c.resp != nil {
		_ = c.resp.Body.Close()
	}
}
