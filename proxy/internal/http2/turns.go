package http2

import (
	"os"
	"slices"
	"time"
)

// turns shares out what a connection's streams have in common: its window, and the room
// in its output. Streams that have bytes to send and a window of their own stand in
// line. Each gets one frame, and goes to the back.
type turns struct {
	line    []*Stream
	dealtAt time.Time // when a frame last went out while more were waiting
}

// turn is a stream's part in that.
type turn struct {
	unsent []byte // of the piece that the stream's sender waits with
	isAll  bool   // the piece is the whole body, and no sender waits with it
	inLine bool
	sentAt time.Time // when a part of the piece last went out
}

// sendPiece returns once all of piece is in the output.
func (s *Stream) sendPiece(piece []byte) (err error) {
	s.unsent = piece
	s.joinLine()
	s.conn.deal()
	held := s.shareOfOutput()
	s.holder.AddBuffered(held)
	defer s.holder.AddBuffered(-held)
	for len(s.unsent) > 0 && err == nil {
		if err = s.err; err == nil && !s.wait(s.writeBy) {
			err = os.ErrDeadlineExceeded
		}
	}
	s.leaveLine()
	s.unsent = nil
	return err
}

// SendAll sends a request's whole body and ends it, as the windows allow. It does not
// wait, since a server may send its response before it reads. The body must not be
// empty, and must stay as it is until Close. Response meets any failure.
func (s *Stream) SendAll(body []byte) {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.unsent, s.isAll = body, true
	s.joinLine()
	s.conn.deal()
}

// joinLine does nothing unless the stream lacks only its turn.
func (s *Stream) joinLine() {
	if !s.inLine && len(s.unsent) > 0 && s.sendWindow > 0 && s.err == nil {
		s.inLine = true
		s.conn.line = append(s.conn.line, s)
	}
}

func (s *Stream) leaveLine() {
	if c := s.conn; s.inLine {
		i := slices.Index(c.line, s)
		s.inLine, c.line = false, slices.Delete(c.line, i, i+1)
	}
}

// deal sends frames for as long as there is room.
func (c *Conn) deal() {
	for passed := 0; passed < len(c.line) && c.sendWindow > 0 && c.pending() < maxPending && c.err == nil; {
		s := c.line[0]
		s.leaveLine()
		switch {
		case s.sendWindow <= 0: // SETTINGS have taken it away
			continue
		case s.connWindow() <= 0:
			s.joinLine()
			passed++
			continue
		}
		passed = 0
		s.unsent = s.unsent[c.sendData(s, s.unsent):]
		if len(s.unsent) == 0 && s.isAll {
			s.unsent = nil
			c.sendEnd(s)
		}
		if len(s.unsent) == 0 {
			s.changed.Broadcast()
		}
		if len(s.unsent) > 0 || len(c.line) > 0 {
			c.dealtAt = time.Now()
			s.sentAt = c.dealtAt
		}
		s.joinLine()
		c.countOutput()
	}
}

// LastTaken returns when the peer last took bytes that bring the piece in Send closer
// to its end: the piece's own, or those of streams whose turn came first. It is zero
// outside Send. Any goroutine may call it.
func (s *Stream) LastTaken() time.Time {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	switch {
	case s.inLine:
		return s.conn.dealtAt
	case len(s.unsent) > 0:
		return s.sentAt
	}
	return noTime
}

// awaitHeadRoom returns once the stream may add a head to the output. Heads have room
// beyond that of DATA, so they do not stand in line.
func (s *Stream) awaitHeadRoom() error {
	c := s.conn
	for s.err == nil && c.pending() >= maxPending+headRoom {
		c.headsWait = true
		if !s.wait(s.writeBy) {
			return os.ErrDeadlineExceeded
		}
	}
	return s.err
}

func (c *Conn) wakeAll() {
	c.headsWait = false
	for _, s := range c.streams {
		s.changed.Broadcast()
	}
}
