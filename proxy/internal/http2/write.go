package http2

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	h2 "golang.org/x/net/http2"
)

const (
	frameHeaderLen = 9

	// maxPending is the output from which DATA waits for a write, and heads have
	// headRoom more. Control frames do not wait; their budgets bound them.
	maxPending = 96 << 10
	headRoom   = 32 << 10

	// maxBacklog is the output from which a client opens no stream. A request's head
	// does not wait, and stays behind when the request is cancelled. A server stops
	// reading there.
	maxBacklog = 1 << 20
)

// frames is output that waits for its write. A connection has it only that long.
type frames struct {
	b    []byte
	last int // where the newest frame starts
}

var spareFrames = sync.Pool{New: func() any { return new(frames) }}

// output gathers the frames of all streams.
type output struct {
	out       *frames
	flushJob  func()
	writing   int    // the memory of the write under way
	headsWait bool   // for a write
	flushing  bool   // flushJob is scheduled or running
	writtenID uint32 // no byte of a later stream has left
	shut      bool   // nothing more can be written
}

func (o *output) pending() int {
	if o.out == nil {
		return 0
	}
	return len(o.out.b)
}

func (o *output) buffer() *frames {
	if o.out == nil {
		o.out = spareFrames.Get().(*frames)
	}
	return o.out
}

func (c *Conn) scheduleFlush() {
	if !c.flushing {
		c.flushing = true
		c.options.Schedule(c.flushJob)
	}
}

// flush is the job that writes.
func (c *Conn) flush() {
	defer c.recover()
	for {
		out, last := c.nextWrite()
		if last {
			_ = c.socket.CloseWrite() // the reader meets any failure too
		}
		if out == nil {
			return
		}
		if _, err := c.socket.Write(out.b); err != nil {
			c.writeFailed()
		}
		out.release()
	}
}

func (f *frames) release() {
	if f.b = f.b[:0]; cap(f.b) <= 2*maxPending {
		spareFrames.Put(f)
	}
}

// nextWrite takes the output. With none, it reports whether there will be no more.
func (c *Conn) nextWrite() (out *frames, last bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.countOutput()
	c.own.Moved()
	out, c.out, c.writing = c.out, nil, 0
	if c.headsWait {
		c.wakeAll()
	}
	if out != nil && !c.shut {
		c.writtenID, c.writing = c.lastID, c.heldByWrite(out)
		if c.phase == lingering {
			c.phaseSince = time.Now()
		}
		c.deal()
		return out, false
	}
	if last = c.phase == lingering && !c.shut; last {
		c.stopWriting()
	}
	c.flushing = false
	return nil, last
}

func (c *Conn) stopWriting() {
	c.shut, c.shutSince = true, time.Now()
	c.phaseSince = c.shutSince
	c.retime()
}

// writeFailed leaves a broken connection to the reader: what has arrived may say
// which requests were refused, and answer the others.
func (c *Conn) writeFailed() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopWriting()
	c.drain()
	c.socket.Conn.Nudge()
}

// beginFrame adds a frame's header. Its payload must follow.
func (c *Conn) beginFrame(kind h2.FrameType, flags h2.Flags, id uint32, length int) *frames {
	c.scheduleFlush()
	out := c.buffer()
	out.last = len(out.b)
	out.b = appendHeader(out.b, kind, flags, id, length)
	return out
}

func appendHeader(b []byte, kind h2.FrameType, flags h2.Flags, id uint32, length int) []byte {
	return binary.BigEndian.AppendUint32(append(b, byte(length>>16), byte(length>>8), byte(length), byte(kind), byte(flags)), id)
}

func (c *Conn) sendFrame(kind h2.FrameType, flags h2.Flags, id uint32, payload []byte) {
	out := c.beginFrame(kind, flags, id, len(payload))
	out.b = append(out.b, payload...)
}

// sendWords sends a frame whose payload is 32-bit numbers.
func (c *Conn) sendWords(kind h2.FrameType, id uint32, words ...uint32) {
	out := c.beginFrame(kind, 0, id, 4*len(words))
	for _, word := range words {
		out.b = binary.BigEndian.AppendUint32(out.b, word)
	}
}

func (c *Conn) sendSettings(all ...h2.Setting) {
	out := c.beginFrame(h2.FrameSettings, 0, 0, 6*len(all))
	for _, setting := range all {
		out.b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(out.b, uint16(setting.ID)), setting.Val)
	}
}

func (c *Conn) sendReset(id uint32, code h2.ErrCode) {
	c.resetID = max(c.resetID, id)
	c.sendWords(h2.FrameRSTStream, id, uint32(code))
}

// sendData sends as much of piece as one frame and the windows allow.
func (c *Conn) sendData(s *Stream, piece []byte) int {
	n := min(len(piece), maxFrameSize, s.sendWindow, s.connWindow())
	s.spendWindow(n)
	c.sendFrame(h2.FrameData, 0, s.id, piece[:n])
	c.budgets.sentData(n, n < len(piece))
	return n
}

// sendEnd ends a body in its last DATA frame, if that has not left yet.
func (c *Conn) sendEnd(s *Stream) {
	var header []byte
	if c.pending() > 0 {
		header = c.out.b[c.out.last:]
	}
	if header != nil && h2.FrameType(header[3]) == h2.FrameData && binary.BigEndian.Uint32(header[5:]) == s.id {
		header[4] |= byte(h2.FlagDataEndStream)
	} else {
		c.sendFrame(h2.FrameData, h2.FlagDataEndStream, s.id, nil)
	}
	s.sentEnd = true
	s.settle()
}

// beginHead returns where the fields of a head or of trailers go, up to endHead.
func (c *Conn) beginHead(s *Stream) *encoder {
	c.encoder.out = c.beginFrame(h2.FrameHeaders, 0, s.id, 0)
	return &c.encoder
}

func (c *Conn) endHead(s *Stream, last bool) {
	out := c.encoder.out
	c.encoder.out = nil
	kind, flags := h2.FrameHeaders, h2.Flags(0)
	if last {
		flags = h2.FlagHeadersEndStream
	}
	var room [frameHeaderLen]byte
	for {
		start := out.last + frameHeaderLen
		length := min(len(out.b)-start, maxFrameSize)
		if start+length == len(out.b) {
			appendHeader(out.b[:out.last], kind, flags|h2.FlagHeadersEndHeaders, s.id, length)
			break
		}
		appendHeader(out.b[:out.last], kind, flags, s.id, length)
		out.last = start + length
		out.b = slices.Insert(out.b, out.last, room[:]...)
		kind, flags = h2.FrameContinuation, 0
	}
	c.budgets.sentHead()
	s.sentEnd = last
	s.settle()
}
