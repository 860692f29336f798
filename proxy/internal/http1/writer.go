package http1

import (
	"strconv"

	"kwise/proxy/internal/sock"
)

// directWrite is the size from which a piece is sent without being copied.
const directWrite = 8 << 10

// Writer gathers a head and the pieces of a body into as few writes as their
// arrival allows.
type Writer struct {
	Stream *sock.Stream

	buf     *Buffer // nil while nothing is pending
	chunked bool
	holding bool
}

func (w *Writer) buffer() *Buffer {
	if w.buf == nil {
		w.buf = GetBuffer()
	}
	return w.buf
}

// RequestLine starts a request head.
func (w *Writer) RequestLine(method, target []byte) {
	buf := w.buffer()
	b := append(append(buf.B, method...), ' ')
	buf.B = append(append(b, target...), " HTTP/1.1\r\n"...)
}

// StatusLine starts a response head.
func (w *Writer) StatusLine(status int, reason []byte) {
	buf := w.buffer()
	b := append(append(buf.B, "HTTP/1.1 "...), byte('0'+status/100), byte('0'+status/10%10), byte('0'+status%10), ' ')
	buf.B = append(append(b, reason...), "\r\n"...)
}

// Fields adds field lines.
func (w *Writer) Fields(fields []Field) {
	buf := w.buffer()
	b := buf.B
	for i := range fields {
		b = append(append(b, fields[i].Name...), ':', ' ')
		b = append(append(b, fields[i].Value...), '\r', '\n')
	}
	buf.B = b
}

// Line adds a field line from its start, colon included, and the rest.
func (w *Writer) Line(start string, rest []byte) {
	buf := w.buffer()
	buf.B = append(append(append(buf.B, start...), rest...), '\r', '\n')
}

// EndHead adds the framing field for length, of which UntilClose has none, and
// the empty line.
func (w *Writer) EndHead(length int64) {
	buf := w.buffer()
	w.chunked = length == Chunked
	switch {
	case w.chunked:
		buf.B = append(buf.B, "Transfer-Encoding: chunked\r\n"...)
	case length >= 0:
		buf.B = append(strconv.AppendInt(append(buf.B, "Content-Length: "...), length, 10), '\r', '\n')
	}
	buf.B = append(buf.B, '\r', '\n')
}

// Send adds a piece of the body, which must not be empty.
func (w *Writer) Send(piece []byte) error {
	// Half a buffer of slack lets a head go out with a full read behind it.
	if w.buf != nil && len(w.buf.B)+len(piece) > BufferSize+BufferSize/2 {
		if err := w.Flush(); err != nil {
			return err
		}
	}
	if w.buf == nil && !w.chunked && len(piece) >= directWrite {
		_, err := w.Stream.Write(piece)
		return err
	}
	buf := w.buffer()
	if w.chunked {
		buf.B = append(strconv.AppendInt(buf.B, int64(len(piece)), 16), '\r', '\n')
		buf.B = append(append(buf.B, piece...), '\r', '\n')
	} else {
		buf.B = append(buf.B, piece...)
	}
	return nil
}

// Flush writes what is pending.
func (w *Writer) Flush() error {
	if w.buf == nil {
		return nil
	}
	_, err := w.Stream.Write(w.buf.B)
	w.Discard()
	return err
}

// Discard drops what is pending.
func (w *Writer) Discard() {
	w.holding = false
	if w.buf != nil {
		w.buf.Release()
		w.buf = nil
	}
}

// End completes the message. Only a chunked body can carry the trailers.
func (w *Writer) End(trailers []Field) error {
	if w.chunked {
		w.Line("0", nil)
		w.Fields(trailers)
		w.Line("", nil)
		w.chunked = false // a tunnel may follow
	}
	if w.holding && len(w.buf.B) <= directWrite {
		return nil
	}
	return w.Flush()
}

// Hold makes End leave a short message pending, for the caller to Flush. It follows
// the head.
func (w *Writer) Hold() { w.holding = true }

// Pending reports whether Flush has anything to write.
func (w *Writer) Pending() bool { return w.buf != nil }

// Direct returns the socket if body bytes may be written to it past the
// Writer, after a Flush.
func (w *Writer) Direct() *sock.Conn {
	if w.chunked {
		return nil
	}
	return w.Stream.Plain()
}
