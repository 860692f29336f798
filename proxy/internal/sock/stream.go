package sock

import (
	"cmp"
	"crypto/tls"
	"errors"
	"os"
	"time"
)

// Stream is the application's view of a Conn: the Conn itself, or TLS over it.
type Stream struct {
	Conn *Conn
	TLS  *tls.Conn // nil without TLS; its handshake is complete
}

// TryRead reads what has arrived, or returns ErrWouldBlock.
func (s *Stream) TryRead(p []byte) (int, error) {
	if s.TLS == nil {
		return s.Conn.TryRead(p)
	}
	s.Conn.noWait = true
	n, err := s.TLS.Read(p)
	s.Conn.noWait = false
	if n > 0 && WouldBlock(err) {
		err = nil
	}
	return n, err
}

// Dry reports, at no cost, that TryRead is certain to find nothing.
func (s *Stream) Dry() bool {
	return s.TLS == nil && len(s.Conn.unread) == 0 && !s.Conn.readable.ready.Load()
}

// Write implements io.Writer.
func (s *Stream) Write(p []byte) (int, error) {
	if s.TLS == nil {
		return s.Conn.send(p)
	}
	if len(p) <= smallestRecord {
		return s.TLS.Write(p)
	}
	s.Conn.gather()
	n, err := s.TLS.Write(p)
	return n, cmp.Or(s.Conn.sendGathered(), err)
}

// CloseWrite sends a clean end of the stream.
func (s *Stream) CloseWrite() error {
	if s.TLS != nil {
		if err := s.TLS.CloseWrite(); err != nil {
			return err
		}
	}
	return s.Conn.CloseWrite()
}

// Plain returns the socket if the stream's bytes are the socket's, or nil.
func (s *Stream) Plain() *Conn {
	if s.TLS != nil {
		return nil
	}
	return s.Conn
}

// Past is a deadline that ends the current wait and every later one.
var Past = time.Unix(1, 0)

// DeadlinePassed reports whether err comes from a deadline, as opposed to a
// timeout of TCP's own.
func DeadlinePassed(err error) bool { return errors.Is(err, os.ErrDeadlineExceeded) }
