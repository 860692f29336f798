package proxy

import (
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

// wire is an HTTP/1 connection, to a client or to a backend.
type wire struct {
	stream sock.Stream
	in     http1.Reader
	out    http1.Writer
	body   http1.Body // of the message coming in
}

func (w *wire) init(stream sock.Stream) {
	w.stream = stream
	w.in.Stream, w.out.Stream = &w.stream, &w.stream
}
