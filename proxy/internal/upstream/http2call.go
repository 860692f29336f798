package upstream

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

	xhttp2 "golang.org/x/net/http2"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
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

func newHTTP2Transport(b *Backend) *http.Transport {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		stream, err := b.dial(ctx, http2.ALPN)
		switch {
		case err != nil:
			return nil, dialError{err}
		case stream.TLS == nil:
			return stream.Conn, nil
		case stream.TLS.ConnectionState().NegotiatedProtocol != http2.ALPN:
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
			WriteByteTimeout: http2.WriteStall, MaxReceiveBufferPerStream: http2.StreamWindow,
		},
		DisableCompression:     true,
		IdleConnTimeout:        b.link.IdleTimeout,
		MaxResponseHeaderBytes: int64(b.link.MaxHeadBytes),
	}
}

// call is an attempt on a backend that speaks HTTP/2.
type call struct {
	backend *Backend
	ctx     context.Context
	cancel  context.CancelCauseFunc

	// interim never fills, so a slow client cannot hold up the goroutine that
	// reads the connection for all of them.
	interimMu sync.Mutex
	interim   []http1.Response
	informed  chan struct{}

	connected chan struct{}
	answered  chan struct{} // closed when resp or err is set
	resp      *http.Response
	err       error

	sends  atomic.Int32 // of the request's head
	reused bool         // the connection; set before answered
	upload *callBody
}

func newCall(b *Backend) *call {
	c := &call{backend: b, informed: make(chan struct{}, 1), connected: make(chan struct{}), answered: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	return c
}

// Send returns once net/http has a connection, or wants the streamed body.
func (c *call) Send(r *http1.Request) http1.Sink {
	req := c.backend.newRequest(string(r.Method), string(r.Host), string(r.Target))
	http2.AddFields(req.Header, r.Fields)
	switch {
	case r.Stream != nil:
		c.upload = newCallBody(req)
		req.Body, req.ContentLength = c.upload, r.Length
	case len(r.Whole) > 0:
		whole := bytes.Clone(r.Whole) // net/http may read it after the exchange
		req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(whole)), nil }
		req.Body, _ = req.GetBody()
		req.ContentLength = int64(len(whole))
	}
	req = req.WithContext(httptrace.WithClientTrace(c.ctx, c.trace(r.Replayable())))
	go func() {
		defer close(c.answered)
		c.resp, c.err = c.backend.http2.RoundTrip(req)
	}()
	ready := c.connected
	if c.upload != nil {
		ready = c.upload.wanted
	}
	select {
	case <-ready:
	case <-c.answered:
	}
	// After an early answer, net/http may still go on to send the body.
	if c.upload != nil && (c.upload.begun() || c.err == nil) {
		return c.upload
	}
	return nil
}

func (c *call) Park(*func()) bool { return false }

func (c *call) Reused() bool {
	select {
	case <-c.answered:
		return c.reused && c.err != nil && c.connectionFailed()
	default:
		return false
	}
}

func (c *call) trace(replayable bool) *httptrace.ClientTrace {
	maySend, connected := int32(1), sync.OnceFunc(func() { close(c.connected) })
	if replayable {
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
			connected()
		},
		WroteHeaders:   func() { c.sends.Add(1) },
		Got1xxResponse: c.queueInterim,
	}
}

// newRequest returns a request whose target net/http sends as it is.
func (b *Backend) newRequest(method, host, target string) *http.Request {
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
	if len(c.interim) == MaxInterim {
		return ErrInterim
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
	return http1.Response{Status: status, Reason: []byte(http.StatusText(status)), Fields: http2.AppendFields(nil, header)}
}

func (c *call) Head(into *http1.Response) fault.Fault {
	for answered := false; ; {
		if c.nextInterim(into) {
			return fault.Fault{}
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
		return fault.ConnectFailed.Because(c.err)
	case c.err != nil && !c.connectionFailed():
		return fault.BackendClosed.Because(fault.Excuse(fmt.Errorf("no response: %w", c.err)))
	case c.err != nil:
		return fault.BackendClosed.Because(fmt.Errorf("no response: %w", c.err))
	case c.resp.StatusCode < 200 || c.resp.StatusCode > 999:
		return fault.BadResponse.Because(errors.New("invalid status " + strconv.Itoa(c.resp.StatusCode)))
	}
	*into = newResponse(c.resp.StatusCode, c.resp.Header)
	into.Length = max(c.resp.ContentLength, http1.Unknown)
	_, declared := c.resp.Header["Content-Length"]
	into.Implied = !declared
	if len(c.resp.Trailer) > 0 && (declared || into.Length != 0) {
		into.Length = http1.Unknown // in HTTP/1.1 only a chunked body has room for them
		into.Fields = append(into.Fields, http2.Announce(c.resp.Trailer))
	}
	return fault.Fault{}
}

func (c *call) Content(length int64) http1.Source {
	// Trailers can follow a declared length of zero.
	ended := length == 0 && c.resp.Header.Get("Content-Length") != "0"
	return http2.NewBody(c.resp.Body, length, &c.resp.Trailer, ended)
}

// connectionFailed tells that from a request that net/http would not send, and
// from a reset of its stream alone, which a live gRPC server sends at a deadline.
func (c *call) connectionFailed() bool {
	return c.sends.Load() > 0 && !errors.As(c.err, new(xhttp2.StreamError)) && !errors.Is(context.Cause(c.ctx), errRefused)
}

func (c *call) Abort() { c.cancel(nil) }

func (c *call) StopSending() {
	c.Abort()
	if c.upload != nil {
		_ = c.upload.Close()
	}
}

func (c *call) Release(bool) {
	c.StopSending()
	<-c.answered
	if c.resp != nil {
		_ = c.resp.Body.Close()
	}
}
