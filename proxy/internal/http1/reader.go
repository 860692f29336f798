package http1

import (
	"slices"

	"kwise/proxy/internal/sock"
)

// Reader buffers the bytes that arrive on a stream. What its methods return is
// valid until the next Fill, TryFill or Release.
type Reader struct {
	Stream *sock.Stream

	buf      *Buffer // nil while nothing is buffered
	pos      int     // of the first byte not consumed
	searched int     // bytes from pos known not to complete a head
	frugal   int     // bytes that are still to be read into a small buffer
}

// SetFrugal makes the Reader use a small buffer for the next two buffers' worth of bytes,
// or undoes that.
func (r *Reader) SetFrugal(on bool) {
	r.frugal = 0
	if on {
		r.frugal = 2 * BufferSize
	}
}

// Held returns the size of the buffer, if the Reader has one.
func (r *Reader) Held() int {
	if r.buf == nil {
		return 0
	}
	return cap(r.buf.B)
}

// Buffered returns the bytes not yet consumed.
func (r *Reader) Buffered() []byte {
	if r.buf == nil {
		return nil
	}
	return r.buf.B[r.pos:]
}

// Consume moves past n buffered bytes.
func (r *Reader) Consume(n int) { r.pos, r.searched = r.pos+n, 0 }

// Release gives the buffer back if all of it is consumed.
func (r *Reader) Release() {
	if r.buf != nil && r.pos == len(r.buf.B) {
		r.buf.Release()
		r.buf, r.pos = nil, 0
	}
}

// Fill waits for more bytes. The caller limits how many it leaves unconsumed.
func (r *Reader) Fill() error {
	for {
		if err := r.TryFill(); !sock.WouldBlock(err) {
			return err
		}
		if err := r.Stream.Conn.WaitRead(); err != nil {
			return err
		}
	}
}

// TryFill buffers what has arrived, or returns sock.ErrWouldBlock.
func (r *Reader) TryFill() error {
	if r.Stream.Dry() {
		r.Release()
		return sock.ErrWouldBlock
	}
	b := r.makeRoom()
	n, err := r.Stream.TryRead(b[len(b):cap(b)])
	r.buf.B = b[:len(b)+n]
	if n > 0 {
		r.frugal = max(r.frugal-n, 0)
		return nil // an error behind the bytes will come again
	}
	r.Release()
	return err
}

func (r *Reader) makeRoom() []byte {
	if r.frugal == 0 && r.Held() < BufferSize {
		r.Release()
	}
	switch {
	case r.buf != nil:
	case r.frugal > 0:
		r.buf = GetSizedBuffer(0)
	default:
		r.buf = GetBuffer()
	}
	b := r.buf.B
	if r.pos > 0 {
		b, r.pos = b[:copy(b, b[r.pos:])], 0
	}
	if len(b) == cap(b) {
		b = slices.Grow(b, len(b))
	}
	return b
}

// PeekHead returns the head at the front of the buffer, or nil while it is
// incomplete. Empty lines before it are skipped (RFC 9112, 2.2).
func (r *Reader) PeekHead(limit int) ([]byte, error) {
	b := r.Buffered()
	for len(b) > 0 && b[0] == '\n' || len(b) > 1 && b[0] == '\r' && b[1] == '\n' {
		r.Consume(1)
		b = b[1:]
	}
	return r.peekBlock(limit)
}

// peekBlock returns the lines up to and including the first empty one that
// follows another.
func (r *Reader) peekBlock(limit int) ([]byte, error) {
	b := r.Buffered()
	b = b[:min(len(b), limit)]
	if end := headEnd(b, r.searched); end > 0 {
		return b[:end], nil
	}
	if len(b) == limit {
		return nil, ErrTooLarge
	}
	r.searched = len(b)
	return nil, nil
}
