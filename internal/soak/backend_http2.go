//go:build linux

package main

import (
	"bytes"
	"io"
	"log"
	"net"
	"net/http"
	"strconv"

	"golang.org/x/net/http2"
)

// bareHTTP2 is HTTP/2 on a connection that has its TLS already, if it has any.
func bareHTTP2() *http.Protocols {
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	return protocols
}

// serveHTTP2 returns when the connection has ended.
func (b *backend) serveHTTP2(conn net.Conn, in io.Reader) {
	l := &singleListener{addr: conn.LocalAddr(), conns: make(chan net.Conn, 1)}
	l.conns <- &h2Socket{Conn: conn, in: in, refuses: b.pool.refuses}
	server := http.Server{
		Protocols: bareHTTP2(), HTTP2: &b.h2, ErrorLog: log.New(io.Discard, "", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { b.answer(&h2Responder{w: w, r: r}, r) }),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				close(l.conns)
			}
		},
	}
	_ = server.Serve(l)
}

// singleListener gives a server one connection.
type singleListener struct {
	addr  net.Addr
	conns chan net.Conn
}

func (l *singleListener) Accept() (net.Conn, error) {
	if conn, ok := <-l.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l *singleListener) Addr() net.Addr { return l.addr }
func (l *singleListener) Close() error   { return nil }

// h2Responder answers through the server of net/http.
type h2Responder struct {
	w     http.ResponseWriter
	r     *http.Request
	begun bool
}

func (w *h2Responder) inform(status int, h http.Header) {
	if status != http.StatusContinue { // which the first read sends
		w.head(status, h, message{}, false)
		clear(w.w.Header())
	}
}

func (w *h2Responder) head(status int, h http.Header, m message, last bool) {
	for name, values := range h {
		w.w.Header()[name] = values
	}
	switch m.framing {
	case byLength:
		w.w.Header().Set("Content-Length", strconv.Itoa(m.size))
	case byTrailers:
		w.w.Header().Set("Trailer", "X-Soak-Sum")
	}
	if last {
		w.w.Header().Set("Connection", "close") // the library sends GOAWAY for this
	}
	w.w.WriteHeader(status)
	w.begun = status >= http.StatusOK
}

func (w *h2Responder) Write(p []byte) (int, error) {
	if n, err := w.w.Write(p); err != nil {
		return n, err
	}
	return len(p), http.NewResponseController(w.w).Flush()
}

func (w *h2Responder) end(m message, _ bool) {
	for name, values := range m.trailers() {
		w.w.Header()[name] = values
	}
}

func (w *h2Responder) done(bool) {}

func (w *h2Responder) die(bool) {
	if w.begun {
		_, _ = w.Write(nil) // or the reset might say that the request was refused
	}
	panic(http.ErrAbortHandler)
}

func (w *h2Responder) awaitEnd() {
	<-w.r.Context().Done()
	w.die(true)
}

// h2Socket can turn the library's INTERNAL_ERROR resets into REFUSED_STREAM, which it has no way to send.
type h2Socket struct {
	net.Conn
	in      io.Reader
	refuses bool
	header  []byte // of the frame being written
	left    int    // of its payload
}

func (c *h2Socket) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *h2Socket) Write(p []byte) (int, error) {
	const headerSize = 9
	for i := 0; c.refuses && i < len(p); {
		if len(c.header) < headerSize {
			c.header, i = append(c.header, p[i]), i+1
			if len(c.header) == headerSize {
				c.left = int(c.header[0])<<16 | int(c.header[1])<<8 | int(c.header[2])
			}
		} else {
			n := min(c.left, len(p)-i)
			i, c.left = i+n, c.left-n
			if c.left == 0 && http2.FrameType(c.header[3]) == http2.FrameRSTStream && p[i-1] == byte(http2.ErrCodeInternal) {
				p = bytes.Clone(p)
				p[i-1] = byte(http2.ErrCodeRefusedStream)
			}
		}
		if len(c.header) == headerSize && c.left == 0 {
			c.header = c.header[:0]
		}
	}
	return c.Conn.Write(p)
}
