package front

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
	"kwise/proxy/internal/sock"
)

const (
	// maxStreams bounds the requests in flight on one HTTP/2 connection.
	maxStreams = 250

	// connectionWindow has room for many streams' windows, so that one stalled
	// upload does not starve the others.
	connectionWindow = 4<<20 - 1
)

var (
	errShortBody = errors.New("the body does not have its Content-Length")
	errTarget    = errors.New("invalid request target")
	errShutDown  = errors.New("shut down")
)

// serveHTTP2 serves a connection that speaks HTTP/2, until it closes. Each has
// a server of its own, which gives it the current limits and its own shutdown.
func (s *Server) serveHTTP2(conn *connection, stream sock.Stream) {
	defer s.recoverConnection(conn)
	defer s.release(conn)
	limits := s.current.Load().Limits
	listener := &singleListener{conn: stream.Conn, addr: stream.Conn.LocalAddr(), closed: make(chan struct{})}
	protocols := new(http.Protocols)
	if stream.TLS != nil {
		listener.conn = stream.TLS
		protocols.SetHTTP2(true)
	} else {
		protocols.SetUnencryptedHTTP2(true)
	}

	var handlers sync.RWMutex // held for reading by each request
	ended := make(chan struct{})
	base, abandon := context.WithCancelCause(context.Background())
	defer abandon(nil)
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			handlers.RLock()
			defer handlers.RUnlock()
			s.handleHTTP2(conn, w, r)
		}),
		BaseContext: func(net.Listener) context.Context { return base },
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				close(ended)
				_ = listener.Close()
			}
		},
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: maxStreams, WriteByteTimeout: http2.WriteStall,
			MaxReceiveBufferPerStream: http2.StreamWindow, MaxReceiveBufferPerConnection: connectionWindow,
		},
		Protocols:                    protocols,
		MaxHeaderBytes:               limits.MaxHeadBytes,
		ReadHeaderTimeout:            limits.HeadTimeout,
		IdleTimeout:                  limits.IdleTimeout,
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     slog.NewLogLogger(s.events.Log.Handler(), slog.LevelDebug),
	}
	_ = stream.Conn.SetDeadline(time.Time{})
	conn.onShutdown(func() { go goAway(server, ended) }, func() { abandon(errShutDown) })

	_ = server.Serve(listener)
	if listener.conn == nil { // it was accepted
		<-ended
	}
	handlers.Lock()
	defer handlers.Unlock()
}

// goAway tells the client to start no more requests. It says so repeatedly, as
// net/http overlooks a connection that is still in its preface.
func goAway(server *http.Server, ended <-chan struct{}) {
	for {
		ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
		err := server.Shutdown(ctx)
		cancel()
		select {
		case <-ended:
			return
		default:
		}
		if err == nil {
			return
		}
	}
}

// singleListener yields one connection, and then waits to be closed.
type singleListener struct {
	conn   net.Conn
	addr   net.Addr
	closed chan struct{}
	once   sync.Once
}

func (l *singleListener) Accept() (net.Conn, error) {
	if conn := l.conn; conn != nil {
		l.conn = nil
		return conn, nil
	}
	<-l.closed
	return nil, net.ErrClosed
}

func (l *singleListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *singleListener) Addr() net.Addr { return l.addr }

// http2Stream is one request from a client that speaks HTTP/2, and the sink of its
// response.
type http2Stream struct {
	w       http.ResponseWriter
	control *http.ResponseController
	r       *http.Request
	content *http2.Body
	caller  forward.Caller
	x       forward.Exchange
}

func (s *Server) handleHTTP2(conn *connection, w http.ResponseWriter, r *http.Request) {
	c := &http2Stream{w: w, control: http.NewResponseController(w), r: r}
	c.caller.Init(c, &conn.peer, conn.serial)
	defer c.caller.Close()
	defer context.AfterFunc(r.Context(), func() {
		if context.Cause(r.Context()) == errShutDown { //nolint:errorlint // the cause is never wrapped
			c.caller.CutShort()
		} else {
			c.caller.Left()
		}
	})()

	config := s.current.Load()
	c.x.Begin(config.Forward, &c.caller, c.readRequest(config.Limits.HeadTimeout))
	outcome := c.x.Complete(new([]http1.Field))
	if outcome.Aborted {
		panic(http.ErrAbortHandler) // resets the stream
	}
	// net/http sends the last of the response after this returns.
	if outcome.Stall > 0 {
		c.AllowWriting(time.Now().Add(outcome.Stall))
	}
}

func (c *http2Stream) readRequest(timeout time.Duration) fault.Fault {
	r, req := c.r, &c.x.Request
	*req = http1.Request{
		Method: []byte(r.Method), Target: []byte(r.RequestURI), Host: []byte(r.Host),
		Protocol: r.Proto, Fields: http2.AppendFields(nil, r.Header), Length: r.ContentLength,
	}
	if len(req.Fields) > http1.MaxFields {
		return fault.HeadTooLarge.Because(http1.ErrTooManyFields)
	}
	// RFC 9113, 8.3.1 and 8.1.1, where net/http is lenient.
	if !strings.HasPrefix(r.RequestURI, "/") && r.RequestURI != "*" && r.Method != http.MethodConnect {
		return fault.BadRequest.Because(errTarget)
	}
	if declared := r.Header.Get("Content-Length"); r.ContentLength == 0 && declared != "" && (strings.Trim(declared, "0") != "" || !c.endsHere(timeout)) {
		return fault.BadRequest.Because(errShortBody)
	}
	if len(r.Trailer) > 0 {
		// In HTTP/1.1 only a chunked body has room for them.
		req.Length = http1.Unknown
		req.Fields = append(req.Fields, http2.Announce(r.Trailer))
	}
	switch _, declared := r.Header["Content-Length"]; {
	case req.Length != 0:
		c.content = http2.NewBody(r.Body, req.Length, &r.Trailer, false)
		req.Stream = c.content
	case !declared && req.Idempotent():
		req.Length = http1.UntilClose
	}
	return fault.Fault{}
}

// endsHere waits for the end of a stream whose head, declaring no body, would be
// a complete request to the backend.
func (c *http2Stream) endsHere(timeout time.Duration) bool {
	_ = c.control.SetReadDeadline(time.Now().Add(timeout))
	n, err := c.r.Body.Read(make([]byte, 1))
	return n == 0 && errors.Is(err, io.EOF)
}

func (c *http2Stream) Inform(head *http1.Response) error {
	// This key makes net/http send a copy of the map. It would otherwise go on
	// reading the map itself after a reset, and clearing that is fatal.
	c.w.Header()["Content-Length"] = nil
	http2.AddFields(c.w.Header(), head.Fields)
	c.w.WriteHeader(head.Status)
	clear(c.w.Header())
	return nil
}

func (c *http2Stream) Respond(head *http1.Response, _ bool) http1.Sink {
	header := c.w.Header()
	// A key with no values keeps net/http from inventing the field.
	header["Content-Type"], header["Content-Length"], header["Date"] = nil, nil, nil
	http2.AddFields(header, head.Fields)
	if head.Length >= 0 && !head.Implied {
		header.Set("Content-Length", strconv.FormatInt(head.Length, 10))
	}
	c.w.WriteHeader(head.Status)
	return c
}

// Send implements http1.Sink.
func (c *http2Stream) Send(piece []byte) error {
	_, err := c.w.Write(piece)
	return err
}

// Flush implements http1.Sink.
func (c *http2Stream) Flush() error { return c.control.Flush() }

// End implements http1.Sink. It does not flush, so that a response without a body
// ends in the frame that carries its head, as gRPC's errors must.
func (c *http2Stream) End(trailers []http1.Field) error {
	for _, f := range trailers {
		name := http.TrailerPrefix + http.CanonicalHeaderKey(string(f.Name))
		c.w.Header()[name] = append(c.w.Header()[name], string(f.Value))
	}
	return nil
}

func (c *http2Stream) StopReading() {
	if c.content != nil {
		c.content.Interrupt()
	}
}

// StopWriting resets the stream, so it spares one that can still be answered.
func (c *http2Stream) StopWriting(begun bool) {
	if begun {
		c.AllowWriting(sock.Past)
	}
}

func (c *http2Stream) AllowWriting(until time.Time) { _ = c.control.SetWriteDeadline(until) }
