package http2

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
)

// Reset is the error of a stream that the peer has reset, with its code.
type Reset h2.ErrCode

// The codes that owners of streams need.
const (
	Cancel   = Reset(h2.ErrCodeCancel)
	Internal = Reset(h2.ErrCodeInternal)
	Calm     = Reset(h2.ErrCodeEnhanceYourCalm)
	UseHTTP1 = Reset(h2.ErrCodeHTTP11Required)
)

func (r Reset) Error() string { return fmt.Sprint("the stream was reset with ", h2.ErrCode(r)) }

// Malformed is the error of a message that breaks a rule (RFC 9113, 8.1.1). It never
// quotes the message.
type Malformed string

func (m Malformed) Error() string { return string(m) }

const errWrongLength = Malformed("the body does not have its Content-Length")

var (
	errAborted = errors.New("the stream was aborted")
	errNoHead  = errors.New("the head was not sent")
)

// keptBytes is the most that a closed Stream holds on to for its next use.
const keptBytes = 8 << 10

// Stream is one request and its response. It is the http1.Source of the body that
// comes in and the http1.Sink of the one that goes out, and each may have a
// goroutine of its own.
type Stream struct {
	conn    *Conn
	id      uint32
	handler Handler       // on a server
	stall   time.Duration // by AllowDelivery; the owner's own

	holder   *memory.Holder // counts the chunks: own on a server, the request's on a client
	own      memory.Holder
	overhead int // counted in own

	// The rest is guarded by conn.mu.
	changed  sync.Cond
	parked   *func()
	err      error // why the stream ended before its time
	started  bool  // the handler
	canceled bool  // the handler has been told
	movable  bool  // the request may be given up for another connection

	// Coming in.
	text        []byte // of the heads and trailers
	fields      []http1.Field
	heads       []head
	taken       int // of heads
	trailers    []http1.Field
	chunks      []*http1.Buffer
	lent        *http1.Buffer // holds what Next returned last
	left        int64         // of a declared length, or negative
	bodiless    bool          // whatever the head declares
	gotHead     bool          // the final one
	gotEnd      bool
	readStopped bool
	inflow

	// Going out.
	response   *http1.Response // the sender's own
	sentHead   bool            // the final one
	sentEnd    bool
	sendWindow int
	writeBy    time.Time
	turn

	share
}

func (c *Conn) attach(s *Stream, id uint32) {
	*s = Stream{
		conn: c, id: id, left: http1.Unknown, sendWindow: c.peerWindow, inflow: inflow{size: c.streamWindow},
		text: s.text[:0], fields: s.fields[:0], heads: s.heads[:0], chunks: s.chunks[:0],
	}
	s.changed.L = &c.mu
	c.streams[id] = s
	c.owners++
}

func (s *Stream) wake() {
	if resume := s.parked; resume != nil {
		s.parked = nil
		(*resume)()
	}
	s.changed.Broadcast()
}

// wait returns when something may have changed, or reports false if the deadline, if
// there is one, has passed.
func (s *Stream) wait(deadline time.Time) bool {
	if !deadline.IsZero() {
		c, left := s.conn, time.Until(deadline)
		if left <= 0 {
			return false
		}
		// By the time that this runs, s may be another connection's.
		defer time.AfterFunc(left, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.wakeAll()
		}).Stop()
	}
	s.changed.Wait()
	return true
}

func (s *Stream) isOpen() bool { return s.err == nil && (!s.gotEnd || !s.sentEnd) }

// settle forgets a stream that the protocol has no more use for.
func (s *Stream) settle() {
	s.noteShare()
	if s.isOpen() {
		return
	}
	c := s.conn
	if delete(c.streams, s.id); len(c.streams) == 0 {
		c.fellIdle()
	} else if !c.isServer() {
		c.deal() // the others' rations have grown
	}
}

// fail ends an open stream. What has arrived can still be read.
func (s *Stream) fail(err error) {
	s.err = err
	s.leaveLine()
	s.cancel(err)
	s.wake()
	s.settle()
	s.conn.countBroken(err)
}

// reset tells the peer that the stream is over, unless it knows.
func (s *Stream) reset(code h2.ErrCode, err error) {
	if s.isOpen() {
		s.conn.sendReset(s.id, code)
		s.conn.expectLate(s.room())
		s.fail(err)
	}
}

// Abort resets the stream, and ends every wait on it. Any goroutine may call it.
func (s *Stream) Abort(code Reset) {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.handler = nil
	s.reset(h2.ErrCode(code), errAborted)
}

// AllowDelivery lets the peer take nothing for d, after Close, of what has been sent.
func (s *Stream) AllowDelivery(d time.Duration) { s.stall = d }

// Close gives the stream up, and reports whether it and its Handler are fit for
// reuse. Nothing may use it any more.
func (s *Stream) Close() (reusable bool) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	s.handler = nil
	if c.isServer() && s.sentEnd {
		s.reset(h2.ErrCodeNo, errAborted) // RFC 9113, 8.1: the rest of the request is not needed
	} else {
		s.reset(h2.ErrCodeCancel, errAborted)
	}
	if c.decoder.stream == s {
		c.decoder.discard()
	}
	for len(s.chunks) > 0 || s.lent != nil {
		s.take()
	}
	s.resize(c.streamWindow)
	s.own.AddOverhead(-s.overhead)
	c.stall = max(c.stall, s.stall)
	c.owners--
	c.madeRoom(s.sentEnd)
	c.reportIfOver()
	return !s.canceled && cap(s.text) <= keptBytes
}

// receive takes in a piece of the body.
func (s *Stream) receive(data []byte, last bool) error {
	if s.left >= 0 {
		if s.left -= int64(len(data)); s.left < 0 || last && s.left > 0 {
			s.left = 0 // which holds back what would look complete
			return errWrongLength
		}
	}
	for len(data) > 0 && !s.bodiless {
		if n := len(s.chunks); n == 0 || len(s.chunks[n-1].B) == cap(s.chunks[n-1].B) {
			s.chunks = append(s.chunks, s.newChunk())
		}
		chunk := s.chunks[len(s.chunks)-1]
		n := min(len(data), cap(chunk.B)-len(chunk.B))
		chunk.B, data = append(chunk.B, data[:n]...), data[n:]
	}
	s.gotEnd = last
	s.wake()
	s.settle()
	return nil
}

// newChunk is no larger than the window can fill.
func (s *Stream) newChunk() *http1.Buffer {
	chunk := http1.GetSizedBuffer(s.size)
	s.holder.AddBuffered(cap(chunk.B))
	return chunk
}

// giveBack frees the chunk that is lent, and returns the number of bytes in it.
func (s *Stream) giveBack() int {
	if s.lent == nil {
		return 0
	}
	n := len(s.lent.B)
	s.holder.AddBuffered(-cap(s.lent.B))
	s.lent.Release()
	s.lent = nil
	return n
}

// take lends the oldest chunk, in exchange for the one before.
func (s *Stream) take() []byte {
	s.giveBack()
	if len(s.chunks) == 0 {
		return nil
	}
	s.lent = s.chunks[0]
	s.chunks = slices.Delete(s.chunks, 0, 1)
	return s.lent.B
}

// readable holds back the last piece of a declared length until the stream has
// ended cleanly, because with it an HTTP/1 recipient has a complete message.
func (s *Stream) readable() bool {
	return len(s.chunks) > 1 || len(s.chunks) == 1 && (s.left != 0 || s.gotEnd)
}

// done also waits for the body of SendAll, which a server may read after its response.
func (s *Stream) done() bool {
	return len(s.chunks) == 0 && (s.gotEnd || s.bodiless) && (!s.isAll || s.sentEnd || s.err != nil)
}

// Next implements http1.Source. The piece is valid until the next call.
func (s *Stream) Next() ([]byte, error) {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.credit(s.giveBack())
	s.noteShare()
	if !s.readable() {
		return nil, nil
	}
	return s.take(), nil
}

// Done implements http1.Source.
func (s *Stream) Done() bool {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return s.done()
}

// Fill implements http1.Source.
func (s *Stream) Fill() error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	for !s.readable() && !s.done() {
		switch {
		case errors.As(s.err, new(Malformed)):
			return s.err
		case s.err != nil:
			return fmt.Errorf("%w: %w", io.ErrUnexpectedEOF, s.err)
		case s.readStopped:
			return os.ErrDeadlineExceeded
		}
		began := time.Now()
		s.changed.Wait()
		s.noteWait(began)
	}
	return nil
}

// Trailers implements http1.Source.
func (s *Stream) Trailers() []http1.Field {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return slices.Clone(s.trailers)
}

// StopReading makes each Fill that would wait fail as at a deadline, or undoes that.
// Any goroutine may call it.
func (s *Stream) StopReading(stop bool) {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.readStopped = stop
	s.changed.Broadcast()
}

// SetWriteDeadline bounds the waits for room to send. Any goroutine may call it.
func (s *Stream) SetWriteDeadline(t time.Time) {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.writeBy = t
	s.changed.Broadcast()
}

// Send implements http1.Sink.
func (s *Stream) Send(piece []byte) error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if err := s.sendPending(false); err != nil {
		return err
	}
	return s.sendPiece(piece)
}

// Flush implements http1.Sink. It does not wait for the write.
func (s *Stream) Flush() error {
	if s.response == nil {
		return nil
	}
	return s.Send(nil)
}

// End implements http1.Sink. After ErrTrailers the stream is as it was before.
func (s *Stream) End(trailers []http1.Field) error {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := s.sendPending(len(trailers) == 0); err != nil || s.sentEnd {
		return err
	}
	switch {
	case s.err != nil:
		return s.err
	case !s.sentHead:
		return errNoHead
	case len(trailers) == 0:
		c.sendEnd(s)
	case !c.admitsTrailers():
		return ErrTrailers
	default:
		c.beginHead(s).fields(trailers)
		c.endHead(s, true)
	}
	return nil
}
