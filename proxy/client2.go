package proxy

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

const (
	// maxStreams bounds the requests in flight on one HTTP/2 connection.
	maxStreams = 250

	// h2WriteStall closes an HTTP/2 connection whose peer has stopped reading.
	h2WriteStall = time.Minute

	// streamWindow is how much of a body net/http holds for a recipient that
	// has stalled. A client's connectionWindow has room for many such, so that
	// one stalled upload does not starve the others.
	streamWindow     = 128 << 10
	connectionWindow = 4<<20 - 1
)

var errShortBody = errors.New("the body does not have its Content-Length")

// serveHTTP2 serves a connection that speaks HTTP/2, until it closes. Each has
// a server of its own, which gives it the current limits and its own shutdown.
func (s *Server) serveHTTP2(conn *connection, stream sock.Stream) {
	defer s.recoverConnection(conn)
	defer s.release(conn)
	limits := s.current.Load().limits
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
			s.handleHTTP2(&conn.peer, w, r)
		}),
		BaseContext: func(net.Listener) context.Context { return base },
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				close(ended)
				_ = listener.Close()
			}
		},
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: maxStreams, WriteByteTimeout: h2WriteStall,
			MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: connectionWindow,
		},
		Protocols:                    protocols,
		MaxHeaderBytes:               limits.MaxHeadBytes,
		ReadHeaderTimeout:            limits.HeadTimeout,
		IdleTimeout:                  limits.IdleTimeout,
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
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

// client2 is one request from a client that speaks HTTP/2, and the sink of its
// response.
type client2 struct {
	w       http.ResponseWriter
	control *http.ResponseController
	r       *http.Request
	content *readerBody
	watch   watchdog
	x       exchange
}

func (s *Server) handleHTTP2(p *peer, w http.ResponseWriter, r *http.Request) {
	c := &client2{w: w, control: http.NewResponseController(w), r: r}
	c.watch.init(c)
	c.x.server, c.x.client, c.x.peer, c.x.watch = s, c, p, &c.watch
	defer c.watch.alarm.Stop()
	defer context.AfterFunc(r.Context(), func() {
		f := fault{clientClosed, errClientLeft}
		if context.Cause(r.Context()) == errShutDown { //nolint:errorlint // the cause is never wrapped
			f = fault{shutDown, errShutDown}
		}
		c.watch.hangup() // in case the exchange has not begun
		c.watch.stop(f)
	})()

	c.x.begin(c.readRequest())
	c.x.complete()
	if c.x.aborted {
		panic(http.ErrAbortHandler) // resets the stream
	}
	// net/http sends the last of the response after this returns.
	if c.x.route != nil {
		c.allowWriting(time.Now().Add(c.x.route.Timeouts.Body))
	}
}

func (c *client2) readRequest() fault {
	r, req := c.r, &c.x.req
	*req = request{
		method: []byte(r.Method), target: []byte(r.RequestURI), host: []byte(r.Host),
		protocol: r.Proto, fields: appendFields(nil, r.Header), length: r.ContentLength,
	}
	if len(req.fields) > http1.MaxFields {
		return fault{headTooLarge, http1.ErrTooManyFields}
	}
	// RFC 9113, 8.3.1 and 8.1.1, where net/http is lenient.
	if !strings.HasPrefix(r.RequestURI, "/") && r.RequestURI != "*" && r.Method != http.MethodConnect {
		return fault{badRequest, errTarget}
	}
	if declared := r.Header.Get("Content-Length"); r.ContentLength == 0 && declared != "" && (strings.Trim(declared, "0") != "" || !c.endsHere()) {
		return fault{badRequest, errShortBody}
	}
	if len(r.Trailer) > 0 {
		// In HTTP/1.1 only a chunked body has room for them.
		req.length = unknownLength
		req.fields = append(req.fields, announce(r.Trailer))
	}
	switch _, declared := r.Header["Content-Length"]; {
	case req.length != 0:
		c.content = &readerBody{r: r.Body, left: req.length, trailers: &r.Trailer}
		req.stream = c.content
	case !declared && req.idempotent():
		req.length = http1.UntilClose
	}
	return fault{}
}

// endsHere waits for the end of a stream whose head, declaring no body, would be
// a complete request to the backend.
func (c *client2) endsHere() bool {
	_ = c.control.SetReadDeadline(time.Now().Add(c.x.server.current.Load().limits.HeadTimeout))
	n, err := c.r.Body.Read(make([]byte, 1))
	return n == 0 && errors.Is(err, io.EOF)
}

// appendFields converts a header, in an order that is the same every time.
func appendFields(fields []http1.Field, header http.Header) []http1.Field {
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			fields = append(fields, http1.NewField(name, strings.Trim(value, " \t")))
		}
	}
	return fields
}

// announce restores the Trailer field, which net/http takes out of a header.
func announce(trailer http.Header) http1.Field {
	return http1.NewField("Trailer", strings.Join(slices.Sorted(maps.Keys(trailer)), ", "))
}

func addFields(header http.Header, fields []http1.Field) {
	for _, f := range fields {
		header.Add(string(f.Name), string(f.Value))
	}
}

func (c *client2) inform(head *http1.Response) error {
	// This key makes net/http send a copy of the map. It would otherwise go on
	// reading the map itself after a reset, and clearing that is fatal.
	c.w.Header()["Content-Length"] = nil
	addFields(c.w.Header(), head.Fields)
	c.w.WriteHeader(head.Status)
	clear(c.w.Header())
	return nil
}

func (c *client2) respond(head *http1.Response, _ bool) sink {
	header := c.w.Header()
	// A key with no values keeps net/http from inventing the field.
	header["Content-Type"], header["Content-Length"], header["Date"] = nil, nil, nil
	addFields(header, head.Fields)
	if head.Length >= 0 && !head.Implied {
		header.Set("Content-Length", strconv.FormatInt(head.Length, 10))
	}
	c.w.WriteHeader(head.Status)
	return c
}

// Send implements sink.
func (c *client2) Send(piece []byte) error {
	_, err := c.w.Write(piece)
	return err
}

// Flush implements sink.
func (c *client2) Flush() error { return c.control.Flush() }

// End implements sink. It does not flush, so that a response without a body
// ends in the frame that carries its head, as gRPC's errors must.
func (c *client2) End(trailers []http1.Field) error {
	for _, f := range trailers {
		name := http.TrailerPrefix + http.CanonicalHeaderKey(string(f.Name))
		c.w.Header()[name] = append(c.w.Header()[name], string(f.Value))
	}
	return nil
}

func (c *client2) stopReading() {
	if c.content != nil {
		c.content.interrupt()
	}
}

// stopWriting resets the stream, so it spares one that can still be answered.
func (c *client2) stopWriting() {
	if c.watch.answered.Load() {
		c.allowWriting(sock.Past)
	}
}

func (c *client2) allowWriting(until time.Time) { _ = c.control.SetWriteDeadline(until) }
