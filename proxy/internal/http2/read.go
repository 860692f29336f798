package http2

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/sock"
)

const (
	// readsPerJob lets other jobs go between the reads of a busy connection.
	readsPerJob = 8

	// maxSettings bounds the entries of one SETTINGS frame.
	maxSettings = 64
)

// parser is the library's, which needs no state of a connection's, and so is shared.
type parser struct {
	input  bytes.Reader
	framer *h2.Framer
}

var parsers = sync.Pool{New: func() any {
	p := new(parser)
	p.framer = h2.NewFramer(nil, &p.input)
	p.framer.SetReuseFrames()
	p.framer.AllowIllegalReads = true // the order of frames is for onFrame to check
	return p
}}

// read is the job that reads.
func (c *Conn) read() {
	defer c.recover()
	for range readsPerJob {
		var err error
		if !c.paused {
			err = c.in.TryFill()
		}
		if err == nil {
			if paused := c.consume(); paused {
				return
			}
			continue
		}
		if sock.WouldBlock(err) {
			c.budgets.caughtUp()
			var parked bool
			if parked, err = c.socket.Conn.Park(&c.resume); parked {
				return
			}
		}
		if err != nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.close(err)
			return
		}
	}
	c.resume()
}

// consume acts on the whole frames in the buffer. If it reports true, the rest have to
// wait, and the read job will be scheduled again.
func (c *Conn) consume() (paused bool) {
	p := parsers.Get().(*parser)
	defer parsers.Put(p)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.noteInput()
	c.paused, c.pause = false, nil
	for c.phase < lingering {
		if paused = c.mustPause(c.in.Buffered()); paused {
			break
		}
		n, err := c.parse(p, c.in.Buffered())
		if err != nil {
			v, _ := errors.AsType[violation](err)
			c.reject(v)
		}
		if c.in.Consume(n); n == 0 {
			break
		}
	}
	if c.phase >= lingering {
		c.in.Consume(len(c.in.Buffered()))
	}
	c.deal()
	c.countInput()
	c.countOutput()
	if paused {
		c.pauseReading()
	} else {
		c.timeBlock(c.in.Buffered())
	}
	return paused
}

// parse acts on the frame that b starts with, and returns its size, or zero while
// it is incomplete. Any error is a violation.
func (c *Conn) parse(p *parser, b []byte) (int, error) {
	if c.preface > 0 {
		n, rest := min(len(b), c.preface), h2.ClientPreface[len(h2.ClientPreface)-c.preface:]
		if c.preface -= n; string(b[:n]) != rest[:n] {
			return 0, protocolError("invalid preface")
		}
		return n, nil
	}
	if len(b) < frameHeaderLen {
		return 0, nil
	}
	if !c.settled && h2.FrameType(b[3]) != h2.FrameSettings {
		return 0, protocolError("the first frame is not SETTINGS")
	}
	size := frameHeaderLen + (int(b[0])<<16 | int(b[1])<<8 | int(b[2]))
	if size > frameHeaderLen+maxFrameSize {
		return 0, violation{h2.ErrCodeFrameSize, "a frame over 16 KiB"}
	}
	if len(b) < size {
		return 0, nil
	}
	p.input.Reset(b[:size])
	frame, err := p.framer.ReadFrame()
	if err == nil {
		return size, c.onFrame(frame)
	}
	// The library takes a few faults for a stream's alone, which we need not (RFC 9113, 5.4.1).
	code := h2.ErrCodeProtocol
	if its, ok := errors.AsType[h2.ConnectionError](err); ok {
		code = h2.ErrCode(its)
	}
	return 0, violation{code, fmt.Sprintf("invalid %v frame", h2.FrameType(b[3]))}
}

func (c *Conn) onFrame(frame h2.Frame) error {
	more, continues := frame.(*h2.ContinuationFrame)
	if continues != (c.decoder.id != 0) || continues && more.StreamID != c.decoder.id {
		return protocolError("a head and its CONTINUATION frames are not together")
	}
	switch f := frame.(type) {
	case *h2.HeadersFrame:
		return c.onHeaders(f)
	case *h2.ContinuationFrame:
		return c.onFragment(f.HeaderBlockFragment(), f.HeadersEnded())
	case *h2.DataFrame:
		return c.onData(f)
	case *h2.WindowUpdateFrame:
		return c.onWindowUpdate(f)
	case *h2.RSTStreamFrame:
		return c.onReset(f)
	case *h2.SettingsFrame:
		return c.onSettings(f)
	case *h2.PingFrame:
		return c.onPing(f)
	case *h2.GoAwayFrame:
		return c.onGoAway(f)
	case *h2.PushPromiseFrame:
		return protocolError("PUSH_PROMISE")
	case *h2.PriorityFrame:
		if f.StreamDep == f.StreamID {
			return errOwnParent
		}
	}
	return c.budgets.spend(idleFrames)
}

var errOwnParent = protocolError("a stream depends on itself")

// find returns nil for a stream that has ended, and an error if it never began.
func (c *Conn) find(id uint32) (*Stream, error) {
	s := c.streams[id]
	if s == nil && (id > c.lastID || id%2 == 0) {
		return nil, protocolError("a frame for a stream that has not begun")
	}
	return s, nil
}

// streamError resets a stream for what the peer has done.
func (c *Conn) streamError(id uint32, code h2.ErrCode, why error) error {
	if s := c.streams[id]; s != nil {
		s.reset(code, why)
	} else {
		c.sendReset(id, code)
	}
	return c.budgets.spend(resets)
}

const errAfterEnd = Malformed("a frame after the end of the stream")

func (c *Conn) onHeaders(f *h2.HeadersFrame) error {
	id := f.StreamID
	s, err := c.find(id)
	switch {
	case f.HasPriority() && f.Priority.StreamDep == id:
		return errOwnParent
	case c.isServer() && id > c.lastID && id%2 == 1:
		s, err = c.admit(id)
	case err != nil:
	case s == nil && c.isServer() && id > c.resetID:
		err = violation{h2.ErrCodeStreamClosed, "HEADERS for a stream that has ended"}
	case s == nil:
		err = c.budgets.spend(idleFrames)
	case s.gotEnd:
		s, err = nil, c.streamError(id, h2.ErrCodeStreamClosed, errAfterEnd)
	}
	if err != nil {
		return err
	}
	c.decoder.begin(id, s, f.StreamEnded())
	return c.onFragment(f.HeaderBlockFragment(), f.HeadersEnded())
}

func (c *Conn) onFragment(fragment []byte, last bool) error {
	d := &c.decoder
	if err := d.write(fragment, last); err != nil || !last {
		return err
	}
	s, h := d.stream, d.head
	if d.id, d.stream, d.head, c.blockSince = 0, nil, (head{}), noTime; s == nil || s.err != nil {
		c.startHandler(s)
		return nil
	}
	defer c.startHandler(s)
	if c.isServer() {
		s.countRequest()
	}
	h.fields = slices.Clip(s.fields[d.first:])
	if err := s.receiveBlock(h); err != nil {
		return c.streamError(s.id, h2.ErrCodeProtocol, err)
	}
	if h.err != nil {
		return c.budgets.spend(largeHeads)
	}
	return nil
}

// startHandler hands over a stream that a client has opened, once.
func (c *Conn) startHandler(s *Stream) {
	if s != nil && s.handler != nil && !s.started {
		s.started = true
		s.handler.Start()
	}
}

// abandonBlock gives up on a head that will never be complete. Its handler still
// has to close the stream.
func (c *Conn) abandonBlock() {
	if s := c.decoder.stream; s != nil {
		c.decoder.discard()
		c.startHandler(s)
	}
}

func (c *Conn) onData(f *h2.DataFrame) error {
	size, data := int(f.Length), f.Data()
	c.countReceived(size)
	s, err := c.find(f.StreamID)
	switch {
	case err != nil:
		return err
	case s == nil && (!c.isServer() || f.StreamID <= c.resetID):
		return c.dropLate(size)
	case s == nil || s.gotEnd:
		return c.streamError(f.StreamID, h2.ErrCodeStreamClosed, errAfterEnd)
	case !s.gotHead:
		return c.streamError(s.id, h2.ErrCodeProtocol, errEarlyData)
	case size > s.room():
		return c.streamError(s.id, h2.ErrCodeFlowControl, Malformed("DATA beyond the stream's window"))
	}
	if s.used += size; s.used >= c.streamWindow/2 {
		c.largeID = c.lastID
	}
	if err := s.receive(data, f.StreamEnded()); err != nil {
		return c.streamError(s.id, h2.ErrCodeProtocol, err)
	}
	s.credit(size - len(data)) // padding
	if len(data) == 0 && !f.StreamEnded() {
		return c.budgets.spend(idleFrames)
	}
	return nil
}

func (c *Conn) onReset(f *h2.RSTStreamFrame) error {
	s, err := c.find(f.StreamID)
	switch {
	case err != nil:
		return err
	case s == nil: // it has crossed the stream's end
	case f.ErrCode != h2.ErrCodeRefusedStream || c.isServer():
		s.fail(Reset(f.ErrCode))
	case len(s.heads) == 0:
		s.fail(fmt.Errorf("%w: %v", ErrRefused, f.ErrCode))
	default:
		s.fail(Internal) // it has begun to answer
	}
	return c.budgets.spend(resets)
}

func (c *Conn) onSettings(f *h2.SettingsFrame) error {
	if f.IsAck() {
		if c.unacknowledged > 0 && c.settled {
			c.unacknowledged--
			return nil
		}
		return c.budgets.spend(idleFrames)
	}
	if f.NumSettings() > maxSettings {
		return violation{h2.ErrCodeEnhanceYourCalm, "too many settings in a frame"}
	}
	window := c.peerWindow
	for i := range f.NumSettings() {
		setting := f.Setting(i)
		if code, invalid := errors.AsType[h2.ConnectionError](setting.Valid()); invalid {
			return violation{h2.ErrCode(code), fmt.Sprint("invalid ", setting.ID)}
		}
		switch setting.ID {
		case h2.SettingHeaderTableSize:
			c.encoder.limit(setting.Val)
		case h2.SettingMaxConcurrentStreams:
			c.peerStreams = int(min(setting.Val, maxStreams))
		case h2.SettingMaxHeaderListSize:
			c.peerHead = setting.Val
		case h2.SettingInitialWindowSize:
			window = int(setting.Val)
		}
	}
	if err := c.setPeerWindow(window); err != nil {
		return err
	}
	c.sendFrame(h2.FrameSettings, h2.FlagSettingsAck, 0, nil)
	if c.settled = true; c.phase == greeting {
		c.enter(serving)
	}
	return c.budgets.spend(settings)
}

func (c *Conn) onPing(f *h2.PingFrame) error {
	if !f.IsAck() {
		c.sendFrame(h2.FramePing, h2.FlagPingAck, 0, f.Data[:])
	} else if c.phase == warned {
		c.drain()
	}
	return c.budgets.spend(pings)
}
