//go:build linux

package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"strconv"
)

// h1Responder answers over HTTP/1, byte by byte.
type h1Responder struct {
	raw, conn net.Conn
	in        *bufio.Reader
	out       *bufio.Writer
	body      io.Writer
	holds     bool // all goes out in one write
	reusable  bool
}

func (w *h1Responder) inform(status int, h http.Header) {
	w.lines(status, h)
	_ = w.out.Flush()
}

func (w *h1Responder) lines(status int, h http.Header) {
	fmt.Fprintf(w.out, "HTTP/1.1 %d %s\r\n", status, http.StatusText(status))
	_ = h.Write(w.out)
	_, _ = w.out.WriteString("\r\n")
}

func (w *h1Responder) head(status int, h http.Header, m message, last bool) {
	w.body = frame(w.out, h, m)
	if last {
		h.Set("Connection", "close")
	}
	if w.holds {
		h.Del("X-Soak-Long")
	}
	w.lines(status, h)
	if m.key%2 == 0 && !w.holds {
		_ = w.out.Flush()
	}
}

// frame adds the fields that announce an HTTP/1 body, and returns where that goes.
func frame(out io.Writer, h http.Header, m message) io.Writer {
	switch m.framing {
	case byLength:
		h.Set("Content-Length", strconv.Itoa(m.size))
	case byTrailers:
		h.Set("Trailer", "X-Soak-Sum")
		fallthrough
	case byChunks:
		h.Set("Transfer-Encoding", "chunked")
		return httputil.NewChunkedWriter(out)
	}
	return out
}

func endFrame(out *bufio.Writer, m message) {
	if m.framing == byChunks || m.framing == byTrailers {
		_, _ = out.WriteString("0\r\n")
		_ = m.trailers().Write(out)
		_, _ = out.WriteString("\r\n")
	}
}

func (w *h1Responder) Write(p []byte) (int, error) {
	n, err := w.body.Write(p)
	if err == nil && !w.holds {
		err = w.out.Flush()
	}
	return n, err
}

func (w *h1Responder) end(m message, stray bool) {
	endFrame(w.out, m)
	if stray {
		_, _ = w.out.WriteString("HTTP/1.1 200 OK\r\nX-Soak-Id: stray\r\nContent-Length: 0\r\n\r\n")
	}
	_ = w.out.Flush()
	if m.framing == byClose {
		closeWrite(w.conn)
	}
}

func (w *h1Responder) done(last bool) { w.reusable = !last }

func (w *h1Responder) die(reset bool) {
	_ = w.out.Flush()
	hangUp(w.raw, reset)
}

func (w *h1Responder) awaitEnd() {
	_ = w.out.Flush()
	_, _ = io.Copy(io.Discard, w.in)
}
