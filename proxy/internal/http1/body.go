package http1

import (
	"bytes"
	"errors"
	"io"

	"kwise/proxy/internal/sock"
)

const (
	// maxChunkLine bounds a chunk's size line with its extensions.
	maxChunkLine = 4 << 10
	// maxTrailerBytes bounds a trailer section.
	maxTrailerBytes = 32 << 10
)

var errChunk = errors.New("invalid chunked encoding")

type bodyState uint8

const (
	ended bodyState = iota
	inData
	atChunkSize
	atChunkEnd
	atTrailers
)

// Body takes the framing off a message body. The zero Body is empty.
type Body struct {
	r        *Reader
	length   int64 // as given to Reset
	left     int64 // of the body, or of the current chunk
	state    bodyState
	trailers []Field
}

// Reset starts on the body that comes next from r. Its length is a count,
// Chunked or UntilClose.
func (b *Body) Reset(r *Reader, length int64) {
	*b = Body{r: r, length: length, left: length, state: inData}
	switch length {
	case 0:
		b.state = ended
	case Chunked:
		b.state = atChunkSize
	case UntilClose:
		b.left = 1<<63 - 1
	}
}

// Done reports whether the whole body has been consumed.
func (b *Body) Done() bool { return b.state == ended }

// EndsByClose reports whether the connection ends with the body.
func (b *Body) EndsByClose() bool { return b.length == UntilClose }

// Trailers returns the trailer fields, once Done.
func (b *Body) Trailers() []Field { return b.trailers }

// Next returns the next buffered piece, valid until Fill. It never waits: no
// piece means that the body is Done or needs a Fill.
func (b *Body) Next() ([]byte, error) {
	for b.state > inData {
		if advanced, err := b.parseFraming(); !advanced || err != nil {
			return nil, err
		}
	}
	if b.state == ended {
		return nil, nil
	}
	piece := b.r.Buffered()
	piece = piece[:min(int64(len(piece)), b.left)]
	b.r.Consume(len(piece))
	return piece, b.Advance(len(piece), nil)
}

// Held returns the size of the buffer that the pieces are in.
func (b *Body) Held() int { return b.r.Held() }

// Fill waits for more of the body.
func (b *Body) Fill() error { return b.Advance(0, b.r.Fill()) }

// Direct returns the socket, if bytes may be taken from it past the Reader and
// reported with Advance, and how many.
func (b *Body) Direct() (*sock.Conn, int64) {
	if b.state != inData || b.length == Chunked || len(b.r.Buffered()) > 0 {
		return nil, 0
	}
	b.r.Release()
	return b.r.Stream.Plain(), b.left
}

// Advance accounts for a read of n bytes that ended in err, and returns what
// that error means for the body.
func (b *Body) Advance(n int, err error) error {
	if n > 0 {
		if b.left -= int64(n); b.left == 0 {
			b.state = ended
			if b.length == Chunked {
				b.state = atChunkEnd
			}
		}
	}
	switch {
	case err == nil || !errors.Is(err, io.EOF):
		return err
	case b.length != UntilClose:
		return io.ErrUnexpectedEOF
	}
	b.state = ended
	return nil
}

// parseFraming consumes one element between chunks, if all of it is buffered.
func (b *Body) parseFraming() (advanced bool, err error) {
	buf := b.r.Buffered()
	if len(buf) < 2 {
		return false, nil
	}
	emptyLine := buf[0] == '\r' && buf[1] == '\n'
	switch {
	case b.state == atChunkSize:
		return b.parseSize(buf)
	case b.state == atTrailers && !emptyLine:
		return b.parseTrailers()
	case !emptyLine:
		return false, errChunk
	case b.state == atTrailers:
		b.state = ended
	default:
		b.state = atChunkSize
	}
	b.r.Consume(2)
	return true, nil
}

func (b *Body) parseSize(buf []byte) (advanced bool, err error) {
	buf = buf[:min(len(buf), maxChunkLine)]
	line, rest, crlf := cutLine(buf)
	if !crlf {
		if len(line) == len(buf) && len(buf) < maxChunkLine {
			return false, nil
		}
		return false, errChunk
	}
	var size int64
	digits := 0
	for ; digits < len(line) && Unhex(line[digits]) >= 0; digits++ {
		if size >= 1<<58 {
			return false, errChunk
		}
		size = size<<4 | int64(Unhex(line[digits]))
	}
	// Extensions are dropped (RFC 9112, 7.1.1).
	if extension := TrimSpace(line[digits:]); digits == 0 || !harmless(extension) || len(extension) > 0 && extension[0] != ';' {
		return false, errChunk
	}
	b.r.Consume(len(buf) - len(rest))
	if b.left, b.state = size, inData; size == 0 {
		b.state = atTrailers
	}
	return true, nil
}

func (b *Body) parseTrailers() (advanced bool, err error) {
	block, err := b.r.peekBlock(maxTrailerBytes)
	if block == nil {
		return false, err
	}
	if b.trailers, err = ParseFields(nil, bytes.Clone(block)); err != nil {
		return false, err
	}
	b.r.Consume(len(block))
	b.state = ended
	return true, nil
}

// Unhex returns the value of a hexadecimal digit, or -1.
func Unhex(c byte) int {
	switch lower := toLower(c); {
	case c-'0' <= 9:
		return int(c - '0')
	case lower-'a' <= 'f'-'a':
		return int(lower-'a') + 10
	}
	return -1
}
