package front

import (
	"bytes"
	"io"
	"net"
	"time"

	"github.com/valyala/fasthttp"

	"kwise/proxy/internal/http1"
)

// The fields that fasthttp is shown in place of a request's own.
const (
	standInFields    = "\r\nHost: h\r\n\r\n"
	standInFieldsOld = "\r\nConnection: keep-alive" + standInFields // or HTTP/1.0 would end its loop
)

// newHTTP1Server returns the fasthttp server that parses HTTP/1 request lines and
// calls for each request to be forwarded. It is given no field and no body, and
// what it writes is dropped. It would refuse harmless fields and rewrite others,
// and could not relay interim responses, Expect, trailers and slow bodies as they
// were sent.
func newHTTP1Server(maxHeadBytes int) *fasthttp.Server {
	return &fasthttp.Server{
		Handler:      func(ctx *fasthttp.RequestCtx) { ctx.Conn().(*worker).handle(&ctx.Request.Header) },
		ErrorHandler: func(*fasthttp.RequestCtx, error) {}, // see worker.serve

		Concurrency:     MaxConnections,
		ReadBufferSize:  maxHeadBytes + len(standInFieldsOld),
		WriteBufferSize: 256,

		LazyRequestTime:       true,
		NoDefaultContentType:  true,
		NoDefaultDate:         true,
		NoDefaultServerHeader: true,
		SecureErrorLogMessage: true,
	}
}

// worker is a goroutine that takes tasks as far as they can go without a wait for
// a request or a response, one after another. The stack and fasthttp's buffers
// belong to it and not to a connection. So a waiting connection costs little, and
// a busy one finds all of those in the cache.
//
// To fasthttp, a worker is one endless connection that carries request lines.
type worker struct {
	server   *Server
	pool     *workerPool
	wake     chan bool // false retires the worker
	summoned bool      // its pool counts on it to look at the queue
	retired  bool

	client *http1Conn        // the one being served, if any
	head   http1.RequestHead // of the client's request
	fed    bool              // fasthttp has its line, and has not handed that back
	fields []http1.Field
}

func (w *worker) run() {
	for !w.retired {
		w.serve()
	}
}

// serve runs fasthttp until it stops: at a line that it cannot parse, which gets
// a more lenient reading, or when the worker retires.
func (w *worker) serve() {
	defer func() {
		if value := recover(); value != nil {
			w.server.events.Recovered(value)
			if w.client != nil {
				w.server.release(w.client.conn)
				w.client, w.fed = nil, false
			}
		}
	}()
	// A worker that only ever gets HTTP/2's tasks is spared fasthttp's buffers.
	if w.awaitClient(); w.retired {
		return
	}
	_ = w.server.http1.ServeConn(w)
	if w.fed {
		w.fed = false
		if method, target, version, err := http1.SplitRequestLine(w.head.Line); err != nil {
			w.client.refuse(headFault(err))
		} else {
			w.client.handle(method, target, version, w.head)
		}
	}
}

// awaitClient runs tasks until one is an HTTP/1 connection, or the worker retires.
func (w *worker) awaitClient() {
	for w.client == nil && !w.retired {
		if t := w.pool.take(w); t != nil {
			t.run(w)
		} else {
			w.retired = true
		}
	}
}

// Read gives fasthttp the next request line, whichever client it is from.
func (w *worker) Read(p []byte) (int, error) {
	for !w.fed && !w.retired {
		if w.client == nil {
			w.awaitClient()
		} else if head := w.client.advance(&w.fields); head == nil {
			w.client = nil
		} else {
			// Anything less would leave bytes of one client before another's.
			if len(p) < w.server.http1.ReadBufferSize {
				panic("fasthttp's buffer is not empty")
			}
			w.head, w.fed = http1.CutRequestHead(head), true
			n := copy(p, w.head.Line)
			if bytes.HasSuffix(w.head.Line, []byte(http1.Version11)) {
				return n + copy(p[n:], standInFields), nil
			}
			return n + copy(p[n:], standInFieldsOld), nil
		}
	}
	return 0, io.EOF
}

func (w *worker) handle(h *fasthttp.RequestHeader) {
	if !w.fed {
		panic("fasthttp found two requests in one line")
	}
	w.fed = false
	w.client.handle(h.Method(), h.RequestURI(), h.Protocol(), w.head)
}

func (w *worker) Write(p []byte) (int, error)      { return len(p), nil }
func (w *worker) Close() error                     { return nil }
func (w *worker) SetDeadline(time.Time) error      { return nil }
func (w *worker) SetReadDeadline(time.Time) error  { return nil }
func (w *worker) SetWriteDeadline(time.Time) error { return nil }
func (w *worker) LocalAddr() net.Addr              { return new(net.TCPAddr) }
func (w *worker) RemoteAddr() net.Addr             { return new(net.TCPAddr) }
