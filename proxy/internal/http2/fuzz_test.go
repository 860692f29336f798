package http2

import (
	"bytes"
	"context"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	h2 "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/sock"
)

const patience = 20 * time.Second

// rig is a connection whose peer the test plays.
type rig struct {
	near    sock.Stream
	far     *net.TCPConn
	options Options
	closed  chan struct{}
}

func newRig(t *testing.T, listener net.Listener) *rig {
	far, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	accepted, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	near, err := sock.Adopt(accepted)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{near: sock.Stream{Conn: near}, far: far.(*net.TCPConn), closed: make(chan struct{})}
	_, _ = r.far.SetLinger(0), far.SetDeadline(time.Now().Add(patience))
	t.Cleanup(func() { far.Close() })
	r.options = Options{
		Schedule:  func(job func()) { go job() },
		Recovered: func(value any) { t.Errorf("panic: %v", value) },
		Closed:    func(error) { close(r.closed) },

		Account:      newAccount(1 << 30),
		MaxHeadBytes: 1 << 10, Patience: patience, IdleTimeout: patience,
	}
	return r
}

func newAccount(limit int64) *memory.Account {
	budget := memory.NewBudget()
	budget.SetLimit(limit)
	return &memory.Account{Budget: budget}
}

func listen(f testing.TB) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { listener.Close() })
	return listener
}

// finish sends the peer's bytes and their end, checks that ours are frames, and waits
// for the connection and all of its streams to end.
func (r *rig) finish(t *testing.T, input []byte, skip int) {
	go func() {
		_, _ = r.far.Write(input)
		_ = r.far.CloseWrite()
	}()
	output, _ := io.ReadAll(r.far)
	framer := h2.NewFramer(nil, bytes.NewReader(output[min(skip, len(output)):]))
	framer.ReadMetaHeaders = hpack.NewDecoder(tableSize, nil)
	for {
		if _, err := framer.ReadFrame(); err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // never wrapped
			break
		} else if _, ofStream := err.(h2.StreamError); err != nil && !ofStream { //nolint:errorlint // nor this
			t.Errorf("we sent %q: %v", output, err)
			break
		}
	}
	select {
	case <-r.closed:
	case <-time.After(patience):
		t.Fatal("the connection did not end")
	}
	if held, grown := r.options.Account.Budget.Read().Used, r.options.Account.Growth.Load(); held != 0 || grown != 0 {
		t.Errorf("%d bytes and %d of growth are still counted", held, grown)
	}
}

// checkMessage reads a body, and holds a message to what HTTP/1.1 can carry.
func checkMessage(t *testing.T, fields []http1.Field, length int64, body http1.Source) (content []byte) {
	for !body.Done() {
		piece, _ := body.Next()
		if content = append(content, piece...); len(piece) == 0 && body.Fill() != nil {
			break
		}
	}
	if n := int64(len(content)); length > 0 && (n > length || (n == length) != body.Done()) {
		t.Errorf("got %d bytes of a declared %d, and done is %v", n, length, body.Done())
	}
	for _, f := range slices.Concat(fields, body.Trailers()) {
		if !http1.IsToken(f.Name) || bytes.ContainsAny(f.Value, "\r\n\x00") {
			t.Errorf("got the field %q: %q", f.Name, f.Value)
		}
	}
	return content
}

// echo answers a request with its own fields and body.
type echo struct {
	t      *testing.T
	stream Stream
}

func (e *echo) Cancel(error) {}

func (e *echo) Start() {
	go func() {
		defer e.stream.Close()
		var r http1.Request
		if e.stream.Request(&r) != nil {
			return
		}
		if r.Stream != nil {
			r.Whole = checkMessage(e.t, r.Fields, r.Length, r.Stream)
		} else if checkMessage(e.t, r.Fields, 0, new(http1.Body)); r.Length >= 0 && r.Length != int64(len(r.Whole)) {
			e.t.Errorf("got a whole body of %d bytes, declared as %d", len(r.Whole), r.Length)
		}
		e.stream.Respond(&http1.Response{Status: 200, Fields: r.Fields, Implied: true})
		if e.stream.Send(r.Whole) == nil {
			_ = e.stream.End(e.stream.Trailers())
		}
	}()
}

// script writes a peer's frames.
type script struct {
	bytes.Buffer
	*h2.Framer
}

func newScript(settings ...h2.Setting) *script {
	s := new(script)
	s.Framer = h2.NewFramer(&s.Buffer, nil)
	_ = s.WriteSettings(settings...)
	return s
}

// head sends fields that are given as name=value, with a CONTINUATION frame.
func (s *script) head(id uint32, last bool, fields ...string) *script {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, field := range fields {
		name, value, _ := strings.Cut(field, "=")
		_ = encoder.WriteField(hpack.HeaderField{Name: name, Value: value})
	}
	_ = s.WriteHeaders(h2.HeadersFrameParam{StreamID: id, BlockFragment: block.Next(1), EndStream: last, PadLength: 1})
	_ = s.WriteContinuation(id, true, block.Bytes())
	return s
}

func (s *script) data(id uint32, last bool, text string) *script {
	_ = s.WriteDataPadded(id, last, []byte(text), []byte{0})
	return s
}

func (s *script) controls() *script {
	_, _, _ = s.WritePing(false, [8]byte{}), s.WriteWindowUpdate(1, 9), s.WriteRSTStream(3, h2.ErrCodeRefusedStream)
	_, _ = s.WritePriority(1, h2.PriorityParam{}), s.WriteGoAway(1, h2.ErrCodeNo, nil)
	return s
}

var oddSettings = []h2.Setting{{ID: h2.SettingHeaderTableSize, Val: 64}, {ID: h2.SettingInitialWindowSize, Val: 2}}

func FuzzServer(f *testing.F) {
	get := []string{":method=GET", ":scheme=http", ":path=/", "host=h", "cookie=a", "cookie=b"}
	post := []string{":method=POST", ":scheme=http", ":path=/", ":authority=h", "content-length=4"}
	f.Add(newScript().head(1, true, get...).head(3, true, get...).head(5, true, get...).Bytes())
	f.Add(newScript(oddSettings...).head(1, false, post...).data(1, false, "da").head(3, true, get...).controls().data(1, true, "ta").Bytes())
	f.Add(newScript().head(1, false, post...).data(1, false, "data").head(1, true, "x-sum=1").Bytes())
	f.Add(newScript().head(1, false, post...).data(1, false, "data").data(1, true, "more").Bytes())
	listener := listen(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		r := newRig(t, listener)
		Serve(r.near, r.options, func() (*Stream, Handler) {
			e := &echo{t: t}
			return &e.stream, e
		})
		r.finish(t, append([]byte(h2.ClientPreface), input...), 0)
	})
}

func FuzzClient(f *testing.F) {
	f.Add(newScript().head(1, false, ":status=103").head(1, false, ":status=200", "content-length=4").data(1, true, "data").Bytes())
	f.Add(newScript(oddSettings...).head(1, false, ":status=200").controls().data(1, false, "data").head(1, true, "grpc-status=0").Bytes())
	f.Add(newScript().head(3, true, ":status=304").head(1, false, ":status=200", "content-length=2").data(1, true, "data").Bytes())
	listener := listen(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		r := newRig(t, listener)
		_, _ = r.far.Write(newScript().Bytes())
		conn, err := Connect(context.Background(), r.near, r.options)
		if err != nil {
			t.Fatal(err)
		}
		for _, body := range []string{"", "data", "data"} {
			s := new(Stream)
			if !conn.Open(s, &http1.Request{Method: []byte("POST"), Target: []byte("/"), Length: http1.Unknown, Whole: []byte(body)}, []byte("h")) {
				t.Fatal("a new connection takes no stream")
			}
			go func() {
				defer s.Close()
				if body != "" && s.Send([]byte(body)) == nil {
					_ = s.End(nil)
				}
				var head http1.Response
				for head.Status < 200 {
					if s.Response(&head) != nil {
						return
					}
				}
				if head.Status == 204 || head.Status == 304 {
					head.Length = 0
				}
				checkMessage(t, head.Fields, head.Length, s)
			}()
		}
		r.finish(t, input, len(h2.ClientPreface))
	})
}
