package http2

import (
	"errors"
	"slices"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

// Handler answers the request of one stream, and then closes the stream.
type Handler interface {
	// Start is called when the head has arrived. It must not block, nor use the
	// stream before it returns.
	Start()

	// Cancel is called from a job if nobody awaits the answer any more, or with the
	// error of Conn.Cancel. It may come before Start's work, and after Close.
	Cancel(err error)
}

// Serve answers a client, from the first byte of its preface. For each request,
// accept gives a Stream that is zero or fit for reuse, and its Handler.
func Serve(socket sock.Stream, o Options, accept func() (*Stream, Handler)) *Conn {
	c := newConn(socket, o, defaultWindow)
	c.accept, c.preface = accept, len(h2.ClientPreface)
	socket.Conn.Deprioritize()
	c.start(h2.Setting{ID: h2.SettingMaxConcurrentStreams, Val: maxStreams})
	return c
}

// Cancel passes err to the Handler of every stream, now and later. The streams can
// still be answered.
func (c *Conn) Cancel(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.canceled = err
	for _, s := range c.streams {
		s.cancel(err)
	}
}

// admit returns the stream that a client's head opens, or nil if it is turned away.
func (c *Conn) admit(id uint32) (*Stream, error) {
	c.lastID = id
	if id > c.finalID || len(c.streams) >= maxStreams || c.refusing {
		if id <= c.finalID { // beyond that, the GOAWAY has refused it
			c.sendReset(id, h2.ErrCodeRefusedStream)
		}
		c.resetID = id
		c.expectLate(defaultWindow)
		return nil, c.budgets.spend(resets)
	}
	s, handler := c.accept()
	c.attach(s, id)
	s.handler, s.holder = handler, &s.own
	s.own.Bind(c.options.Account)
	if c.canceled != nil {
		s.cancel(c.canceled)
	}
	return s, nil
}

func (s *Stream) cancel(err error) {
	if handler := s.handler; handler != nil && !s.canceled && !s.sentEnd {
		s.canceled = true
		s.conn.options.Schedule(func() { handler.Cancel(err) })
	}
}

// Request fills in r, whose bytes last until Close. An error is http1.TooLarge, a
// Malformed, ErrUnended, or why the stream has ended already.
func (s *Stream) Request(r *http1.Request) error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	*r = http1.Request{Protocol: Version, Fields: r.Fields[:0], Frugal: s.conn.owners > fewStreams || s.sendWindow < defaultWindow}
	if len(s.heads) == 0 {
		return s.err
	}
	s.awaitEmptyBody()
	h := &s.heads[0]
	r.Method, r.Target, r.Host = h.pseudo[method], h.pseudo[path], h.pseudo[authority]
	r.Fields, r.Length = append(r.Fields, h.fields...), h.length
	switch {
	case h.err != nil:
		return h.err
	case s.err != nil:
		return s.err
	case h.last && h.length == http1.Unknown && r.Idempotent():
		r.Length = http1.UntilClose
	case h.last:
		r.Length = 0
	case h.length == 0 && !s.gotEnd:
		return ErrUnended
	case s.gotEnd && len(s.trailers) == 0 && len(s.chunks) <= 1:
		r.Whole = s.takeWhole()
	default:
		r.Stream = s
	}
	return nil
}

// takeWhole returns a body that has arrived in one chunk. A short one moves in with the
// head, or a call that lasts for hours would keep a buffer, and pass for stalled.
func (s *Stream) takeWhole() []byte {
	body, start := s.take(), len(s.text)
	if len(body) == 0 || start+len(body) > keptBytes/2 {
		return body
	}
	s.text = append(s.text, body...)
	s.giveBack()
	return slices.Clip(s.text[start:])
}

// ErrUnended is the error of a request that declares no body and does not end.
var ErrUnended = errors.New("the request did not end")

// awaitEmptyBody holds a request that declares no body until it ends, because its head
// alone would pass for a whole request.
func (s *Stream) awaitEmptyBody() {
	if h := &s.heads[0]; s.gotEnd || h.err != nil || h.length != 0 {
		return
	}
	deadline := time.Now().Add(s.conn.options.Patience)
	for !s.gotEnd && s.err == nil && s.wait(deadline) {
		continue
	}
}

func (h *head) has(kind http1.Kind) bool {
	return slices.ContainsFunc(h.fields, func(f http1.Field) bool { return f.Kind == kind })
}

// Inform sends a 1xx response.
func (s *Stream) Inform(head *http1.Response) error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return s.sendResponse(head, false)
}

// Respond starts the final response. Its head goes out with the next Send, Flush or
// End, so that a response with nothing more to it is a single frame.
func (s *Stream) Respond(head *http1.Response) { s.response = head }

// sendPending sends the head that Respond has left, if any.
func (s *Stream) sendPending(last bool) error {
	if head := s.response; head != nil {
		s.response = nil
		return s.sendResponse(head, last)
	}
	return nil
}

func (s *Stream) sendResponse(head *http1.Response, last bool) error {
	if err := s.awaitHeadRoom(); err != nil {
		return err
	}
	e := s.conn.beginHead(s)
	e.number(":status", int64(head.Status))
	e.fields(head.Fields)
	if s.sentHead = head.Status >= 200; s.sentHead && head.Length >= 0 && !head.Implied {
		e.number("content-length", head.Length)
	}
	s.conn.endHead(s, last)
	return nil
}
