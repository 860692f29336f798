package http2

import (
	"errors"
	"unsafe"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
)

// requestOverhead is about what a client's request takes besides its head and its
// buffers: the state of the exchange and of both streams, and the stacks of its relays.
const requestOverhead = 20 << 10

// ErrShed is what a Handler is told when its request has to end for want of memory.
var ErrShed = errors.New("ended to keep within the memory limit")

// holding counts what a client's connection holds, apart from its streams.
type holding struct {
	own             memory.Holder
	heldIn, heldOut memory.Gauge
}

// countInput follows a read.
func (c *Conn) countInput() {
	held := 0
	if c.phase != closed {
		held = c.decoder.held()
		if len(c.in.Buffered()) > 0 {
			held += http1.BufferSize
		}
	}
	c.heldIn.Set(&c.own, held)
}

// countOutput follows a change of the output.
func (c *Conn) countOutput() {
	held := 0
	if c.phase != closed {
		held = c.out.held() + c.writing
	}
	c.heldOut.Set(&c.own, held)
}

// held returns the memory that output takes. A short one is not worth counting.
func (f *frames) held() int {
	if f == nil || len(f.b) < maxFrameSize {
		return 0
	}
	return cap(f.b)
}

// heldByWrite adds the TLS records that are made of the output.
func (c *Conn) heldByWrite(out *frames) int {
	if c.socket.TLS != nil {
		return 2 * out.held()
	}
	return out.held()
}

// shareOfOutput returns what counts for an upload that has to wait for a write. A
// connection to a server has no account, but ending its uploads frees its output.
func (s *Stream) shareOfOutput() int {
	c := s.conn
	if c.isServer() || !s.inLine {
		return 0
	}
	return (c.out.held() + c.writing) / len(c.line)
}

// countRequest follows a change of the request's head or trailers.
func (s *Stream) countRequest() {
	overhead := requestOverhead + len(s.text) + 2*len(s.fields)*int(unsafe.Sizeof(http1.Field{})) // the Request has a copy
	s.own.AddOverhead(overhead - s.overhead)
	s.overhead = overhead
}

// Holder returns what counts the memory of a client's request.
func (s *Stream) Holder() *memory.Holder { return &s.own }

// Shed implements memory.Client, for a server. The Handler of a chosen stream has to
// end it.
func (c *Conn) Shed(choose func(*memory.Holder) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.streams {
		if choose(&s.own) {
			s.cancel(ErrShed)
		}
	}
	if choose(&c.own) {
		for _, s := range c.streams {
			s.cancel(ErrShed)
		}
		c.socket.Conn.SetResetOnClose(true) // which frees the kernel's buffers too
		c.close(ErrShed)
	}
}
