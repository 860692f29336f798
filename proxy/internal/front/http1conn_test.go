package front

import (
	"crypto/tls"
	"log/slog"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/sock"
)

// hookedConn calls a function, once it has one, before its next read.
type hookedConn struct {
	*sock.Conn
	hook atomic.Pointer[func()]
}

func (c *hookedConn) Read(p []byte) (int, error) {
	if hook := c.hook.Swap(nil); hook != nil {
		(*hook)()
	}
	return c.Conn.Read(p)
}

func TestHTTP1Conn_NoticesAShutdownThatBeginsDuringARead(t *testing.T) {
	t.Parallel()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	listener, err := listen("127.0.0.1:0", nil)
	must(err)
	defer listener.Close()
	s := New(&fault.Events{Log: slog.New(slog.DiscardHandler)})
	s.Configure(&Config{Limits: Limits{MaxHeadBytes: 1024, MaxConnections: 1, HeadTimeout: time.Hour, Memory: 1 << 30}})
	must(s.Start(nil))
	defer s.Shutdown(t.Context())

	far, err := net.Dial("tcp", listener.Addr().String())
	must(err)
	defer far.Close()
	near, err := listener.Next()
	must(err)
	ca, hooked := testkit.NewAuthority(t), &hookedConn{Conn: near}
	secure := tls.Server(hooked, &tls.Config{Certificates: []tls.Certificate{ca.Issue(t, "127.0.0.1").TLS}})
	go func() { _ = tls.Client(far, &tls.Config{RootCAs: ca.Roots, ServerName: "127.0.0.1"}).Handshake() }()
	must(secure.Handshake())

	conn := &connection{server: s, conn: near}
	s.conns.change(func() { s.conns.add(conn) })
	hooked.hook.Store(new(func() {
		s.closing.Store(true)
		conn.beginDrain()
	}))
	s.startHTTP1(conn, sock.Stream{Conn: near, TLS: secure}, false)
	testkit.Eventually(t, "the idle connection to close", func() bool { return s.conns.count() == 0 })
}
