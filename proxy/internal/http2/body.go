package http2

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync/atomic"

	"kwise/proxy/internal/http1"
)

// Reads start small, since an idle stream holds its buffer, and grow while
// they come back full.
const firstReadSize = 2 << 10

// Body is a body that net/http has taken the framing off.
type Body struct {
	r        io.ReadCloser
	trailers *http.Header // filled in by the time r ends

	// left counts down a declared length. The last piece is held back until r
	// has ended cleanly, because with it the recipient has a complete message.
	left int64

	buf, piece  []byte
	ended       bool
	interrupted atomic.Bool
}

// NewBody reads r, whose length is a count or http1.Unknown, unless it has ended.
func NewBody(r io.ReadCloser, length int64, trailers *http.Header, ended bool) *Body {
	return &Body{r: r, left: length, trailers: trailers, ended: ended}
}

// Next implements http1.Source.
func (b *Body) Next() ([]byte, error) {
	piece := b.piece
	b.piece = nil
	return piece, nil
}

// Done implements http1.Source.
func (b *Body) Done() bool { return b.ended && len(b.piece) == 0 }

// Fill implements http1.Source.
func (b *Body) Fill() error {
	if len(b.buf) == cap(b.buf) && cap(b.buf) < http1.BufferSize {
		b.buf = make([]byte, max(firstReadSize, 4*cap(b.buf)))
	}
	n, err := b.r.Read(b.buf[:cap(b.buf)])
	b.buf = b.buf[:n]
	if b.left -= int64(n); b.left == 0 && err == nil {
		_, err = io.ReadFull(b.r, make([]byte, 1))
		if err == nil {
			err = errors.New("body longer than its Content-Length")
		}
	}
	switch b.ended = err == io.EOF; { //nolint:errorlint // a wrapped EOF is no clean end
	case err == nil || b.ended:
		b.piece = b.buf
		return nil
	case b.interrupted.Load():
		return os.ErrDeadlineExceeded
	}
	return fmt.Errorf("%w: %w", io.ErrUnexpectedEOF, err)
}

// Trailers implements http1.Source.
func (b *Body) Trailers() []http1.Field { return AppendFields(nil, *b.trailers) }

// Interrupt ends a Fill, as a deadline that has passed would.
func (b *Body) Interrupt() {
	b.interrupted.Store(true)
	_ = b.r.Close()
}
