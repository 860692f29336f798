package front

import (
	"io"
	"net"
	"time"

	"github.com/valyala/fasthttp"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

// newHTTP1Server returns the fasthttp server that parses HTTP/1 request heads and
// calls for each to be forwarded. It is given one whole head at a time and no
// body, and what it writes is dropped. That is the only way to have it relay
// interim responses, Expect, trailers and slow bodies as they were sent.
func newHTTP1Server(maxHeadBytes int) *fasthttp.Server {
	return &fasthttp.Server{
		Handler:        func(ctx *fasthttp.RequestCtx) { ctx.Conn().(*worker).handle(&ctx.Request.Header) },
		ErrorHandler:   func(*fasthttp.RequestCtx, error) {}, // see worker.serve
		HeaderReceived: hideBody,

		Concurrency:     MaxConnections,
		ReadBufferSize:  maxHeadBytes,
		WriteBufferSize: 256,

		DisablePreParseMultipartForm: true,
		LazyRequestTime:              true,
		NoDefaultContentType:         true,
		NoDefaultDate:                true,
		NoDefaultServerHeader:        true,
		SecureErrorLogMessage:        true,
	}
}

// hideBody keeps fasthttp from reading a body. The raw fields, which are the
// ones that count, stay as they are.
func hideBody(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
	if length := h.ContentLength(); length > 0 || length == -1 {
		h.SetContentLength(0)
	}
	return fasthttp.RequestConfig{}
}

// worker is a goroutine that takes HTTP/1 connections as far as they can go
// without a wait for a request or a response, one after another. The stack and
// fasthttp's buffers belong to it and not to a connection. So a waiting
// connection costs little, and a busy one finds all of those in the cache.
//
// To fasthttp, a worker is one endless connection that carries heads.
type worker struct {
	server   *Server
	pool     *workerPool
	wake     chan bool // false retires the worker
	summoned bool      // its pool counts on it to look at the queue
	retired  bool

	client *http1Conn // the one being served, if any
	fed    bool       // fasthttp has a head that it has not handed back
	fields []http1.Field
}

func (w *worker) run() {
	for !w.retired {
		w.serve()
	}
}

// serve runs fasthttp until it stops: at a head that it cannot parse, after one
// that asks to close, or when the worker retires.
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
	_ = w.server.http1.ServeConn(w)
	if w.fed {
		w.fed = false
		w.client.refuse(fault.BadRequest.Because(errMalformed))
	}
}

// Read gives fasthttp the next head, whichever client it is from.
func (w *worker) Read(p []byte) (int, error) {
	for !w.fed && !w.retired {
		if w.client == nil {
			w.client = w.pool.take(w)
			w.retired = w.client == nil
		} else if head := w.client.advance(&w.fields); head == nil {
			w.client = nil
		} else {
			// Anything less would leave bytes of one client before another's.
			if len(p) < w.server.http1.ReadBufferSize {
				panic("fasthttp's buffer is not empty")
			}
			w.fed = true
			return copy(p, head), nil
		}
	}
	return 0, io.EOF
}

func (w *worker) handle(h *fasthttp.RequestHeader) {
	if !w.fed {
		panic("fasthttp found two requests in one head")
	}
	w.fed = false
	w.client.handle(h)
}

func (w *worker) Write(p []byte) (int, error)      { return len(p), nil }
func (w *worker) Close() error                     { return nil }
func (w *worker) SetDeadline(time.Time) error      { return nil }
func (w *worker) SetReadDeadline(time.Time) error  { return nil }
func (w *worker) SetWriteDeadline(time.Time) error { return nil }
func (w *worker) LocalAddr() net.Addr              { return new(net.TCPAddr) }
func (w *worker) RemoteAddr() net.Addr             { return new(net.TCPAddr) }
