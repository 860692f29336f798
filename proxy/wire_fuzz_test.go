package proxy_test

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"kwise/proxy"
)

// Whatever one client sends, net/http must find at the backend only requests
// that the proxy has marked, and the next client must get its own response.
func FuzzClientBytes(f *testing.F) {
	smuggled := request("GET /smuggled")
	for _, seed := range []string{
		get + get,
		request("POST /", lengthOf(smuggled)) + smuggled,
		request("POST /", "Transfer-Encoding: chunked", "Trailer: Sum") + chunk(smuggled) + "0;x=y\r\nSum: 1\r\n\r\n",
		request("POST /", "Transfer-Encoding: chunked", "Content-Length: 5") + lastChunk + smuggled,
		request("PUT http://example.test/a/../b?c", "Expect: 100-continue", "Connection: Content-Length", lengthOf(smuggled)) + smuggled,
		request("GET /", "Connection: upgrade", "Upgrade: websocket") + smuggled,
		"\nPOST  /  HTTP/1.2\nHost: a\nX: \x01\n" + lengthOf(smuggled) + "\n\n" + smuggled,
		request("POST /", "Connection: upgrade", "Upgrade: tcp", lengthOf(smuggled)) + smuggled + get,
		request("OPTIONS /", "Max-Forwards: 0", lengthOf(smuggled)) + smuggled + get,
		lines("HEAD / HTTP/1.0", "Connection: keep-alive", "X-Folded: a", " b") + "\r\n" + get,
	} {
		f.Add(seed)
	}

	mark, unmarked := rand.Text(), make(chan string, 1)
	backend := listen(f)
	go func() {
		for conn, err := backend.Accept(); err == nil; conn, err = backend.Accept() {
			go echoTargets(conn, mark, unmarked)
		}
	}()
	p := startProxy(f, withBackends(backend.Addr().String()), func(o *proxy.Options) {
		o.AccessLog, o.Logger = proxy.AccessLog{}, slog.New(slog.DiscardHandler)
		o.Routes[0].RequestHeaders.Set = map[string]string{"X-Mark": mark}
	})

	f.Fuzz(func(t *testing.T, input string) {
		first := dialWire(t, p.addr)
		// A refusal may close the connection early. An input that swallows the
		// closing request leaves it open, but only until the client stops sending.
		_, _ = io.WriteString(first, input+request("GET /", "Connection: close"))
		must(t, first.SetDeadline(time.Now().Add(50*time.Millisecond)))
		_, _ = io.Copy(io.Discard, first.Conn)
		_ = first.Conn.(*net.TCPConn).CloseWrite()
		first.rest() // fails if the connection stays open
		first.reset()

		next := dialWire(t, p.addr)
		equal(t, "the next client's response", next.send(request("GET /next")).wantStatus(http.StatusOK).body, "/next")
		next.reset()
		equal(t, "panics", p.Counters().Panics, 0)
		select {
		case head := <-unmarked:
			t.Fatalf("the backend took %q for a request", head)
		default:
		}
	})
}

// echoTargets answers each request with its target, and reports a head that
// lacks the mark.
func echoTargets(conn net.Conn, mark string, unmarked chan<- string) {
	defer conn.Close()
	var received strings.Builder
	r := bufio.NewReader(io.TeeReader(conn, &received))
	for start := 0; ; start = received.Len() - r.Buffered() {
		req, err := http.ReadRequest(r)
		if head, _, whole := strings.Cut(received.String()[start:], "\r\n\r\n"); whole && !strings.Contains(head, mark) {
			select {
			case unmarked <- head:
			default:
			}
		}
		if err == nil {
			_, err = io.Copy(io.Discard, req.Body)
		}
		if err != nil {
			return
		}
		fmt.Fprint(conn, response("200 OK", lengthOf(req.RequestURI)))
		if req.Method != http.MethodHead {
			fmt.Fprint(conn, req.RequestURI)
		}
	}
}
