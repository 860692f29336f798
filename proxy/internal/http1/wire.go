package http1

import "kwise/proxy/internal/sock"

// ALPN names HTTP/1.1 in a TLS handshake.
const ALPN = "http/1.1"

// Wire is an HTTP/1 connection, to a client or to a backend.
type Wire struct {
	Stream sock.Stream
	In     Reader
	Out    Writer
	Body   Body // of the message coming in
}

// Init puts w on a stream. It must not be copied afterwards.
func (w *Wire) Init(stream sock.Stream) {
	w.Stream = stream
	w.In.Stream, w.Out.Stream = &w.Stream, &w.Stream
}
