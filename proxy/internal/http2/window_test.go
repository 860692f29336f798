package http2

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
)

// served is a server whose streams the test handles itself.
type served struct {
	*rig
	t       *testing.T
	conn    *Conn
	in      *h2.Framer
	started chan *Stream
}

type handedOver struct {
	stream Stream
	to     chan *Stream
}

func (h *handedOver) Start()       { h.to <- &h.stream }
func (h *handedOver) Cancel(error) {}

func serve(t *testing.T, settings ...h2.Setting) *served {
	r := &served{rig: newRig(t, listen(t)), t: t, started: make(chan *Stream, 2*maxStreams)}
	r.in = h2.NewFramer(nil, r.far)
	r.conn = Serve(r.near, r.options, func() (*Stream, Handler) {
		h := &handedOver{to: r.started}
		return &h.stream, h
	})
	r.send(t, append([]byte(h2.ClientPreface), newScript(settings...).Bytes()...))
	t.Cleanup(r.takeLock)
	return r
}

// write sends frames, and returns those that arrive until the server has acted on them.
func (r *served) write(frames func(*script)) (replies []h2.FrameHeader) {
	r.t.Helper()
	r.takeLock()
	defer r.takeLock()
	s := newScript()
	s.Reset()
	frames(s)
	_ = s.WritePing(false, [8]byte{})
	r.send(r.t, s.Bytes())
	for {
		frame, err := r.in.ReadFrame()
		if err != nil {
			r.t.Fatal(err)
		}
		if frame.Header().Type == h2.FramePing {
			return replies
		}
		replies = append(replies, frame.Header())
	}
}

// takeLock orders the test's looks at a stream with the server's work on it, since the
// race detector sees no order in what passes through a socket.
func (r *served) takeLock() { await(r.t, r.conn, "the lock", func() bool { return true }) }

var postFields = []string{":method=POST", ":scheme=http", ":path=/"}

func (r *served) open(id uint32, more ...string) *Stream {
	r.write(func(s *script) { s.head(id, false, slices.Concat(postFields, more)...) })
	return <-r.started
}

// upload sends n bytes in frames that are each within any window.
func (r *served) upload(s *Stream, n int) {
	r.write(func(frames *script) {
		for ; n > 0; n -= maxFrameSize {
			_ = frames.WriteData(s.id, false, make([]byte, min(n, maxFrameSize)))
		}
	})
}

// roundTrip fills the stream's window, and reads all of it after a wait of this length.
func (r *served) roundTrip(s *Stream, wait time.Duration) {
	r.upload(s, s.size-s.used)
	r.conn.mu.Lock()
	s.firstWait, s.longestWait = time.Now().Add(-wait), wait
	r.conn.mu.Unlock()
	for piece, _ := s.Next(); len(piece) > 0; piece, _ = s.Next() {
		continue
	}
}

func TestWindow_BoundsTheSumOfTheFrames(t *testing.T) {
	r := serve(t)
	s := r.open(1)
	r.upload(s, defaultWindow)
	if s.err != nil {
		t.Fatalf("a full window got %v", s.err)
	}
	r.upload(s, 1)
	if !errors.As(s.err, new(Malformed)) {
		t.Errorf("a byte beyond the window got %v", s.err)
	}
}

func TestWindow_GrowsAsFarAsTheLinkNeeds(t *testing.T) {
	for wait, want := range map[time.Duration]int{time.Microsecond: nearWindow, time.Minute: farWindow} {
		r := serve(t)
		s := r.open(1)
		for range 9 {
			r.roundTrip(s, wait)
		}
		// The second half of a burst is read without a wait, which takes back an eighth.
		if s.size > want || s.size < want*3/4 {
			t.Errorf("with waits of %v the window is %d, want %d", wait, s.size, want)
		}
	}
}

func TestWindow_GrowthIsGivenBack(t *testing.T) {
	r := serve(t)
	for i := range uint32(2 * nearGrowth / nearWindow) {
		s := r.open(2*i + 1)
		for range 3 {
			r.roundTrip(s, time.Microsecond)
		}
		if s.size < nearWindow*3/4 {
			t.Fatalf("stream %d has a window of %d", i, s.size)
		}
		s.Close()
	}
}

func TestWindow_GrowthOfOneClientIsBounded(t *testing.T) {
	r := serve(t)
	total := 0
	for i := range uint32(2 * nearGrowth / nearWindow) {
		s := r.open(2*i + 1)
		for range 3 {
			r.roundTrip(s, time.Microsecond)
		}
		total += s.size - defaultWindow
	}
	if total > nearGrowth {
		t.Errorf("the windows have grown by %d", total)
	}
}

// fill makes the budget of the rig's client this many eighths full.
func (r *rig) fill(eighths int) *memory.Holder {
	h := new(memory.Holder)
	h.Bind(r.options.Account)
	h.AddOverhead(int(r.options.Account.Budget.Read().Limit) / 8 * eighths)
	return h
}

func TestWindow_ShrinksWhileMemoryIsTight(t *testing.T) {
	r := serve(t)
	s := r.open(1)
	for range 5 {
		r.roundTrip(s, time.Minute)
	}
	grown := s.size
	r.fill(6)
	for range 8 {
		r.roundTrip(s, time.Minute)
	}
	if grown < 1<<20 || s.size != defaultWindow || s.err != nil {
		t.Errorf("the window went from %d to %d, with error %v", grown, s.size, s.err)
	}
}

// With the last piece, an HTTP/1 recipient would have a complete message.
func TestStream_LastPieceWaitsForACleanEnd(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*script)
		want string
	}{
		"an end":       {func(s *script) { s.data(1, true, "") }, "data"},
		"trailers":     {func(s *script) { s.head(1, true, "x-sum=1") }, "data"},
		"a reset":      {func(s *script) { _ = s.WriteRSTStream(1, h2.ErrCodeCancel) }, ""},
		"more data":    {func(s *script) { s.data(1, true, "more") }, ""},
		"bad trailers": {func(s *script) { s.head(1, true, ":path=/") }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := serve(t)
			s := r.open(1, "content-length=4")
			r.write(func(s *script) { s.data(1, false, "data") })
			if piece, _ := s.Next(); len(piece) > 0 {
				t.Fatalf("got %q before the end", piece)
			}
			r.write(c.end)
			if got := string(checkMessage(t, nil, 4, s)); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestClient_ResponseGetsAHeadStartOnlyIfItMayNeedOne(t *testing.T) {
	r, conn := connect(t)
	holder := r.fill(0)
	window := func(frugal bool) (size int, id uint32) {
		s := new(Stream)
		if !conn.Open(s, &http1.Request{Method: []byte("GET"), Target: []byte("/"), Holder: holder, Frugal: frugal}, []byte("h")) {
			t.Fatal("the connection takes no stream")
		}
		return s.size, s.id
	}
	want := func(what string, frugal bool, want int) uint32 {
		got, id := window(frugal)
		if got != want {
			t.Errorf("%s: a window of %d, want %d", what, got, want)
		}
		return id
	}
	want("a new connection", false, headStart)
	want("a client with little room", true, responseWindow)
	for range recentStreams {
		window(true)
	}
	id := want("after small responses", false, responseWindow)
	r.send(t, newScript().head(id, false, ":status=200").data(id, false, strings.Repeat("x", responseWindow/2)).Bytes())
	await(t, conn, "the response", func() bool { return conn.streams[id].used > 0 })
	want("after a large one", false, headStart)
}
