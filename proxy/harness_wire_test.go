package proxy_test

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http/httputil"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	get       = "GET / HTTP/1.1\r\nHost: example.test\r\n\r\n"
	lastChunk = "0\r\n\r\n"
)

// request returns an HTTP/1.1 head. start is a method and a target.
func request(start string, fields ...string) string {
	return lines(start+" HTTP/1.1", append([]string{"Host: example.test"}, fields...)...)
}

// response returns an HTTP/1.1 head. status is a code and a reason phrase.
func response(status string, fields ...string) string { return lines("HTTP/1.1 "+status, fields...) }

// okWith returns a whole response.
func okWith(body string) string { return response("200 OK", lengthOf(body)) + body }

func lines(first string, rest ...string) string {
	return strings.Join(append([]string{first}, rest...), "\r\n") + "\r\n\r\n"
}

func lengthOf(body string) string { return fmt.Sprint("Content-Length: ", len(body)) }

func chunk(data string) string { return fmt.Sprintf("%x\r\n%s\r\n", len(data), data) }

// message is an HTTP/1 message as it was spelt.
type message struct {
	start    string
	fields   []string // whole lines
	body     string
	trailers []string
}

func (m message) status() int {
	var code int
	_, _ = fmt.Sscanf(m.start, "HTTP/1.1 %d", &code) // 0 is no one's expectation
	return code
}

// get returns the values of the fields of one name, joined by "|".
func (m message) get(name string) string {
	var values []string
	for _, line := range m.fields {
		if n, value, _ := strings.Cut(line, ":"); strings.EqualFold(n, name) {
			values = append(values, strings.TrimSpace(value))
		}
	}
	return strings.Join(values, "|")
}

// except returns the field lines, joined by "|", that begin with no prefix.
func (m message) except(prefixes ...string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(m.fields), func(line string) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(line, prefix) })
	}), "|")
}

// wire is one end of a connection, a client's or a backend's. Its methods fail
// the test, so they belong on the test's goroutine.
type wire struct {
	net.Conn
	t testing.TB
	r *bufio.Reader
}

func newWire(t testing.TB, conn net.Conn) *wire {
	t.Cleanup(func() { conn.Close() })
	w := &wire{Conn: conn, t: t, r: bufio.NewReader(conn)}
	w.renew()
	return w
}

func dialWire(t testing.TB, addr string) *wire {
	t.Helper()
	conn, err := net.DialTimeout("tcp", addr, patience)
	must(t, err)
	return newWire(t, conn)
}

// secure continues the connection as a TLS client.
func (w *wire) secure(config *tls.Config) *wire {
	w.t.Helper()
	conn := tls.Client(w.Conn, config)
	must(w.t, conn.Handshake())
	return newWire(w.t, conn)
}

// renew ignores its error, as the next read or write reports it too.
func (w *wire) renew() { _ = w.SetDeadline(time.Now().Add(patience)) }

func (w *wire) Read(b []byte) (int, error) {
	w.renew()
	return w.r.Read(b)
}

func (w *wire) Write(b []byte) (int, error) {
	w.renew()
	return w.Conn.Write(b)
}

// send writes the parts at once.
func (w *wire) send(parts ...string) *wire {
	w.t.Helper()
	_, err := io.WriteString(w, strings.Join(parts, ""))
	must(w.t, err)
	return w
}

func (w *wire) closeWrite() {
	w.t.Helper()
	must(w.t, w.Conn.(interface{ CloseWrite() error }).CloseWrite())
}

// reset ends the connection as a crash would, with no word from TLS.
func (w *wire) reset() {
	conn := w.Conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	_ = conn.(*net.TCPConn).SetLinger(0)
	conn.Close()
}

// block reads lines up to an empty one.
func (w *wire) block() (block []string) {
	w.t.Helper()
	w.renew()
	for {
		text, err := w.r.ReadString('\n')
		line, ok := strings.CutSuffix(text, "\r\n")
		if err != nil || !ok {
			w.t.Fatalf("reading a line after %.300q: got %.300q, error %v", block, text, err)
		}
		if line == "" {
			return block
		}
		block = append(block, line)
	}
}

// head reads a message up to its body.
func (w *wire) head() message {
	w.t.Helper()
	block := w.block()
	if len(block) == 0 {
		w.t.Fatal("got an empty line in place of a head")
	}
	return message{start: block[0], fields: block[1:]}
}

// body returns a reader of the body that follows m. It reports an incomplete
// body as an error, and leaves any trailers unread.
func (w *wire) body(m message) io.Reader {
	w.t.Helper()
	coding, length := m.get("Transfer-Encoding"), m.get("Content-Length")
	w.renew()
	switch {
	case coding == "chunked" && length == "":
		return httputil.NewChunkedReader(w.r)
	case coding != "":
		w.t.Fatalf("bad framing in %q", m.fields)
	case length != "":
		n, err := strconv.ParseInt(length, 10, 64)
		must(w.t, err)
		return &exactReader{w, n}
	case strings.HasPrefix(m.start, "HTTP/"):
		return w
	}
	return strings.NewReader("")
}

type exactReader struct {
	r    io.Reader
	left int64
}

func (e *exactReader) Read(b []byte) (int, error) {
	if e.left == 0 {
		return 0, io.EOF
	}
	n, err := e.r.Read(b[:min(int64(len(b)), e.left)])
	if e.left -= int64(n); errors.Is(err, io.EOF) && e.left > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

// message reads a whole message. Use head for one that cannot have a body.
func (w *wire) message() message {
	w.t.Helper()
	m := w.head()
	body, err := io.ReadAll(w.body(m))
	if err != nil {
		w.t.Fatalf("reading the body of %q: %v, after %.300q", m.start, err, body)
	}
	if m.body = string(body); m.get("Transfer-Encoding") != "" {
		m.trailers = w.block()
	}
	return m
}

// wantStatus reads a whole response.
func (w *wire) wantStatus(status int) message {
	w.t.Helper()
	m := w.message()
	if m.status() != status {
		w.t.Fatalf("got %q with body %.300q, want status %d", m.start, m.body, status)
	}
	return m
}

// wantClosed waits for the connection's end, with nothing before it.
func (w *wire) wantClosed() {
	w.t.Helper()
	equal(w.t, "bytes before the close", w.rest(), "")
}

// rest reads until the peer closes or resets the connection.
func (w *wire) rest() string {
	w.t.Helper()
	rest, err := io.ReadAll(w)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		w.t.Fatalf("the connection is still open after %.300q", rest)
	}
	return string(rest)
}

// wantNext reads exactly want, and so proves that it was not held back.
func wantNext(t testing.TB, r io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(r, got); err != nil || string(got) != want {
		t.Fatalf("read %.300q with error %v, want %.300q", got[:n], err, want)
	}
}

// wantBroken reads a body that must break off, and returns what came of it.
func wantBroken(t testing.TB, body io.Reader) string {
	t.Helper()
	got, err := io.ReadAll(body)
	if err == nil || os.IsTimeout(err) {
		t.Fatalf("the body ended with error %v after %.300q, want it to break off", err, got)
	}
	return string(got)
}

// rawBackend hands its connections to the test, which speaks for it.
type rawBackend struct {
	net.Listener
	t        testing.TB
	addr     string
	conns    chan net.Conn
	accepted atomic.Int64
}

func listen(t testing.TB) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

// deadAddr returns an address that refuses connections. Its port is that of a
// connected socket, so that no other test's listener can be given it.
func deadAddr(t testing.TB) string {
	t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}}
	conn, err := dialer.Dial("tcp", listen(t).Addr().String())
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn.LocalAddr().String()
}

func newRawBackend(t testing.TB) *rawBackend { return rawBackendOn(t, listen(t)) }

func rawBackendOn(t testing.TB, l net.Listener) *rawBackend {
	b := &rawBackend{Listener: l, t: t, addr: l.Addr().String(), conns: make(chan net.Conn, 256)}
	var accepting sync.WaitGroup
	accepting.Go(func() {
		defer close(b.conns)
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			b.accepted.Add(1)
			if secure, ok := conn.(*tls.Conn); ok {
				_ = secure.SetDeadline(time.Now().Add(patience))
				_ = secure.Handshake() // the first read repeats its error
			}
			b.conns <- conn
		}
	})
	t.Cleanup(func() {
		l.Close()
		for conn := range b.conns {
			conn.Close()
		}
		accepting.Wait()
	})
	return b
}

// accept waits for the proxy's next new connection.
func (b *rawBackend) accept() *wire {
	b.t.Helper()
	return newWire(b.t, receive(b.t, "a connection to the backend", b.conns))
}
