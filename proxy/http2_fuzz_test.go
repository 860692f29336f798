package proxy_test

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"kwise/proxy"
)

// Whatever one HTTP/2 client sends or leaves unread, another must be served: its call,
// which is under way on the backend connection that they share, and its later requests.
// The input is a list of the neighbour's moves, so that most inputs reach the backend.
func FuzzHTTP2Neighbour(f *testing.F) {
	for _, seed := range [][]byte{
		{openGet, 0, openCall, 0, sendData, 3, sendLast, 1},
		{openCall, 0, sendData, 1, catchUp, 0, sendTrailers, 0},
		{openPost, 0, sendData, 1, catchUp, 0, sendTrailers, 0},
		{openGet, 1, catchUp, 0, openGet, 0, catchUp, 0},
		{openCall, 2, catchUp, 0, sendData, 255, sendData, 255, sendData, 255, sendData, 255, catchUp, 0, sendData, 255, catchUp, 0},
		{openGet, 3, catchUp, 0},
		{addFields, 250, openGet, 0, catchUp, 0},
		{addCookie, 100, openGet, 0, catchUp, 0},
		{openCall, 2, catchUp, 0, cancelStream, 0, sendRaw, 9, 0, 0, 0, 1, 5, 0, 0, 0, 0},
	} {
		f.Add(seed)
	}
	backend := listen(f)
	go func() {
		for conn, err := backend.Accept(); err == nil; conn, err = backend.Accept() {
			go serveTouchily(conn)
		}
	}()
	p := path{h2c, h2c}.start(f, pki{}, backend.Addr().String(), []tweak{func(o *proxy.Options) {
		o.AccessLog, o.Logger = proxy.AccessLog{}, slog.New(slog.DiscardHandler)
	}})

	f.Fuzz(func(t *testing.T, moves []byte) {
		good := dialPeer(t, p.addr)
		good.open(false, "POST", "/", callType)
		good.awaitHead()

		bad := dialPeer(t, p.addr, http2.Setting{ID: http2.SettingInitialWindowSize})
		bad.play(moves[:min(len(moves), 2*maxMoves)])

		good.finish()
		good.open(false, "POST", "/", "content-length=6000")
		good.awaitHead()
		good.finish()
		equal(t, "panics", p.Counters().Panics, 0)
	})
}

// maxMoves is too few for the 32 unread uploads that can use up a connection's reserve.
const maxMoves = 60

const callType = "content-type=application/grpc"

// The neighbour's moves. Each is followed by a byte that is its argument.
const (
	openGet      = iota // for one of touchyPaths, as are the next two
	openPost            // without a length
	openCall            // gRPC's, which shares a connection
	addFields           // to the next head
	addCookie           // likewise
	addLength           // likewise
	sendData            // on the current stream
	sendLast            // likewise
	sendTrailers        // likewise
	cancelStream        // likewise
	chooseStream        // as the current one
	grantWindow         // to all streams
	sendRaw             // that many bytes of the input
	catchUp             // wait for the proxy to pass on what has been sent
	hangUp
	moveCount
)

// peer writes frames. Its errors are left to whoever reads the answers.
type peer struct {
	*wire
	framer  *http2.Framer
	block   bytes.Buffer
	encoder *hpack.Encoder
	newest  uint32
	stream  uint32
}

func dialPeer(t *testing.T, addr string, settings ...http2.Setting) *peer {
	p := &peer{wire: dialWire(t, addr).send(http2.ClientPreface)}
	t.Cleanup(p.reset) // which leaves no port waiting
	p.framer, p.encoder = http2.NewFramer(p.wire, p.wire), hpack.NewEncoder(&p.block)
	p.framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	must(t, p.framer.WriteSettings(settings...))
	return p
}

func (p *peer) open(end bool, method, path string, more ...string) {
	p.newest = (p.newest + 1) | 1
	p.stream = p.newest
	p.fields(end, append([]string{":method=" + method, ":scheme=http", ":authority=a", ":path=" + path}, more...)...)
}

func (p *peer) fields(end bool, fields ...string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, "=")
		_ = p.encoder.WriteField(hpack.HeaderField{Name: name, Value: value})
	}
	const frameSize = 16 << 10
	fragment := p.block.Next(frameSize)
	_ = p.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: p.stream, BlockFragment: fragment, EndStream: end, EndHeaders: p.block.Len() == 0})
	for p.block.Len() > 0 {
		fragment = p.block.Next(frameSize)
		_ = p.framer.WriteContinuation(p.stream, p.block.Len() == 0, fragment)
	}
}

// next returns the next frame with a head or data for the current stream.
func (p *peer) next() http2.Frame {
	for {
		frame, err := p.framer.ReadFrame()
		must(p.t, err)
		switch kind := frame.Header().Type; {
		case kind == http2.FrameGoAway || kind == http2.FrameRSTStream:
			p.t.Fatalf("the well-behaved client got %v", frame)
		case frame.Header().StreamID == p.stream && (kind == http2.FrameHeaders || kind == http2.FrameData):
			return frame
		}
	}
}

func (p *peer) awaitHead() {
	if head, ok := p.next().(*http2.MetaHeadersFrame); !ok || head.PseudoValue("status") != "200" || head.StreamEnded() {
		p.t.Fatalf("the well-behaved client got the head %+v", head)
	}
}

// finish sends a body that is larger than a ration of the backend's window, and
// expects it back.
func (p *peer) finish() {
	sent, got := bytes.Repeat([]byte("served"), 1000), []byte{}
	must(p.t, p.framer.WriteData(p.stream, true, sent))
	for ended := false; !ended; {
		data, ok := p.next().(*http2.DataFrame)
		if !ok {
			p.t.Fatal("the well-behaved client's response was cut short by trailers")
		}
		got, ended = append(got, data.Data()...), data.StreamEnded()
	}
	equal(p.t, "the well-behaved client's response", string(got), string(sent))
}

func (p *peer) play(moves []byte) {
	var more []string
	for len(moves) >= 2 {
		move, n := moves[0]%moveCount, int(moves[1])
		moves = moves[2:]
		switch path := touchyPaths[n%len(touchyPaths)]; move {
		case openGet:
			p.open(true, "GET", path, more...)
		case openPost:
			p.open(false, "POST", path, more...)
		case openCall:
			p.open(false, "POST", path, append(more, callType)...)
		case addFields:
			more = append(more, slices.Repeat([]string{"a=1"}, n)...)
		case addCookie:
			more = append(more, "cookie="+pad(100*n))
		case addLength:
			more = append(more, "content-length=1"+strings.Repeat("0", n%7))
		case sendData, sendLast:
			_ = p.framer.WriteData(p.stream, move == sendLast, make([]byte, n*n/4))
		case sendTrailers:
			p.fields(true, "sum=1")
		case cancelStream:
			_ = p.framer.WriteRSTStream(p.stream, http2.ErrCode(n))
		case chooseStream:
			p.stream = uint32(n)%(p.newest+1) | 1
		case grantWindow:
			_ = p.framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: uint32(n * n)})
		case sendRaw:
			n = min(n, len(moves))
			_, _ = p.Write(moves[:n])
			// The proxy may be waiting for the rest of a frame, so nothing can follow.
			return
		case catchUp:
			p.catchUp()
		case hangUp:
			p.reset()
			return
		}
		if move <= openCall {
			more = nil
		}
	}
	p.catchUp()
}

// catchUp makes a request's round trip to the backend, unless the connection has ended.
// Earlier frames have then most likely arrived there.
func (p *peer) catchUp() {
	current := p.stream
	defer func() { p.stream = current }()
	p.open(true, "GET", "/")
	for {
		frame, err := p.framer.ReadFrame()
		if errors.As(err, new(http2.StreamError)) {
			continue
		}
		if err != nil || frame.Header().Type == http2.FrameGoAway || frame.Header().StreamID == p.stream {
			return
		}
	}
}

var touchyPaths = []string{"/", "/large", "/unread", "/malformed"}

// touchy is a backend connection with the habits of several real servers. Like nginx,
// HAProxy and grpc-go, it hangs up over trailers and large heads. Like Go's, it renews
// its window only for what is read. Like Node, it refuses streams while a large response
// is unfinished.
type touchy struct {
	framer *http2.Framer
	newest uint32
	echoes map[uint32]bool
	unread map[uint32]int
	large  map[uint32]bool
}

func serveTouchily(conn net.Conn) {
	defer conn.Close()
	b := &touchy{framer: http2.NewFramer(conn, conn), echoes: map[uint32]bool{}, unread: map[uint32]int{}, large: map[uint32]bool{}}
	b.framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	if _, err := io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface))); err != nil {
		return
	}
	_ = b.framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1 << 20})
	for {
		frame, err := b.framer.ReadFrame()
		if errors.As(err, new(http2.StreamError)) {
			continue
		}
		if err != nil || !b.take(frame) {
			return
		}
	}
}

// take reports whether the connection goes on.
func (b *touchy) take(frame http2.Frame) bool {
	id := frame.Header().StreamID
	switch f := frame.(type) {
	case *http2.SettingsFrame:
		if !f.IsAck() {
			_ = b.framer.WriteSettingsAck()
		}
	case *http2.MetaHeadersFrame:
		if id <= b.newest || len(f.Fields) > 100 || slices.ContainsFunc(f.Fields, func(f hpack.HeaderField) bool { return f.Size() > 8<<10 }) {
			return false
		}
		b.newest = id
		b.answer(id, f.PseudoValue("path"), f.StreamEnded())
	case *http2.DataFrame:
		if _, holds := b.unread[id]; holds {
			b.unread[id] += len(f.Data())
			break
		}
		b.renew(0, len(f.Data()))
		if b.echoes[id] {
			b.renew(id, len(f.Data()))
			_ = b.framer.WriteData(id, f.StreamEnded(), f.Data())
		}
		if f.StreamEnded() {
			delete(b.echoes, id)
		}
	case *http2.RSTStreamFrame:
		b.renew(0, b.unread[id])
		delete(b.unread, id)
		delete(b.large, id)
		delete(b.echoes, id)
	}
	return true
}

func (b *touchy) renew(id uint32, n int) {
	if n > 0 {
		_ = b.framer.WriteWindowUpdate(id, uint32(n))
	}
}

func (b *touchy) answer(id uint32, path string, ended bool) {
	head := func(block string, end bool) {
		_ = b.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: []byte(block), EndStream: end, EndHeaders: true})
	}
	const ok = "\x88"
	switch {
	case len(b.large) > 0:
		_ = b.framer.WriteRSTStream(id, http2.ErrCodeRefusedStream)
	case path == "/unread":
		b.unread[id] = 0
	case path == "/large":
		b.large[id] = true
		head(ok, false)
		for range 4 {
			_ = b.framer.WriteData(id, false, make([]byte, 16_000))
		}
	case path == "/malformed":
		head(ok+"\x00\x03a b\x011", false)
		for range 100 {
			_ = b.framer.WriteData(id, false, []byte("a"))
		}
	default:
		head(ok, ended)
		if !ended {
			b.echoes[id] = true
		}
	}
}
