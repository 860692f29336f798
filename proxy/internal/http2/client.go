package http2

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

// maxRefusedHead bounds a response head that costs only its own stream. A backend may
// quote a whole request body in an error, at any client's will.
const maxRefusedHead = 16 << 20

// ErrRefused marks the failure of a request that the server is known not to have
// processed (RFC 9113, 8.7).
var ErrRefused = errors.New("the backend did not take the request")

// Overloaded reports whether the server has ended a stream for the state of its
// connection, so that another connection may do better.
func Overloaded(err error) bool {
	return errors.Is(err, ErrRefused) || errors.Is(err, Reset(h2.ErrCodeEnhanceYourCalm))
}

// Connect greets a server, and waits for its settings. On failure it has closed
// the socket.
func Connect(ctx context.Context, socket sock.Stream, o Options) (*Conn, error) {
	c := newConn(socket, o, responseWindow)
	c.greeted = make(chan struct{})
	c.growWindow(0) // which sizes the reserve
	c.decoder.tolerate(maxRefusedHead)
	c.buffer().b = append(c.buffer().b, h2.ClientPreface...)
	c.start(h2.Setting{ID: h2.SettingEnablePush, Val: 0})

	select {
	case <-c.greeted:
	case <-ctx.Done():
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.phase == greeting {
		c.close(ctx.Err())
	}
	if c.err != nil {
		return nil, fmt.Errorf("no HTTP/2 greeting: %w", c.err)
	}
	return c, nil
}

// Open sends the head of r on s, which must be zero or fit for reuse. It does not
// wait, and reports false if the connection cannot take a stream now. The caller
// sends any body, and closes s.
func (c *Conn) Open(s *Stream, r *http1.Request, defaultHost []byte) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	hasBody := r.Stream != nil || len(r.Whole) > 0
	if !c.admits(hasBody) {
		return false
	}
	c.lastID = (c.lastID + 1) | 1
	c.attach(s, c.lastID)
	s.sentHead, s.bodiless = true, r.IsHead()
	s.movable = s.id > 1 && r.Replayable()

	e := c.beginHead(s)
	e.named(":method", r.Method)
	if c.socket.TLS != nil {
		e.named(":scheme", []byte("https"))
	} else {
		e.named(":scheme", []byte("http"))
	}
	if len(r.Host) > 0 {
		defaultHost = r.Host
	}
	e.named(":authority", defaultHost)
	e.named(":path", r.Target)
	e.fields(r.Fields)
	if r.Length >= 0 {
		e.number("content-length", r.Length)
	}
	c.endHead(s, !hasBody)
	s.expectResponse(r)

	c.expectAnswer()
	if c.lastID == maxStreamID {
		c.drain()
	}
	return true
}

// HeadLimit returns the largest HeadSize that the server says it takes, or zero.
func (c *Conn) HeadLimit() uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.peerHead
}

// HeadSize is about the size of r's head as servers count it (RFC 9113, 6.5.2).
func HeadSize(r *http1.Request) int {
	const perField, added = 32, 5 // the pseudo-headers, and the length
	size := (added+len(r.Fields))*perField + len(":method:schemehttps:authority:pathcontent-length") + len(r.Method) + len(r.Host) + len(r.Target)
	for i := range r.Fields {
		size += len(r.Fields[i].Name) + len(r.Fields[i].Value)
	}
	return size
}

// Reused reports whether the stream's connection has carried another.
func (s *Stream) Reused() bool {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return s.conn.lastID > 1
}

// Orphaned reports whether the stream's connection has ended.
func (s *Stream) Orphaned() bool {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return s.conn.err != nil
}

// Park reports true if Response would wait. In that case *resume, which must not
// block, is called once it would not.
func (s *Stream) Park(resume *func()) bool {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if s.taken < len(s.heads) || s.err != nil {
		return false
	}
	s.parked = resume
	return true
}

// Response waits for the next head, interim or final. Its bytes last until Close.
// An error is as Request's, and may be a Reset or ErrRefused.
func (s *Stream) Response(into *http1.Response) error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	for s.taken == len(s.heads) {
		if s.err != nil {
			return s.err
		}
		s.changed.Wait()
	}
	h := &s.heads[s.taken]
	s.taken++
	*into = http1.Response{Status: h.status, Reason: reasonPhrase(h.status), Fields: append(into.Fields[:0], h.fields...)}
	if into.Length = h.length; h.last && h.length == http1.Unknown {
		into.Length, into.Implied = 0, true
	}
	if http1.TooLarge(h.err) {
		s.conn.drain() // the library keeps the buffer that it read the head into
	}
	return h.err
}

// reasonPhrases are for HTTP/1 clients.
var reasonPhrases = func() (phrases [600][]byte) {
	for status := range phrases {
		phrases[status] = []byte(http.StatusText(status))
	}
	return phrases
}()

func reasonPhrase(status int) []byte {
	if status < len(reasonPhrases) {
		return reasonPhrases[status]
	}
	return nil
}

// onGoAway lets the streams up to the last one named run to their end.
func (c *Conn) onGoAway(f *h2.GoAwayFrame) error {
	if c.isServer() {
		return c.budgets.spend(idleFrames) // the client closes when it is done
	}
	c.drain()
	for id, s := range c.streams {
		if id > f.LastStreamID && len(s.heads) == 0 {
			s.fail(fmt.Errorf("%w: GOAWAY with %v", ErrRefused, f.ErrCode))
		}
	}
	c.endIfDrained()
	return c.budgets.spend(idleFrames)
}
