package proxy

import (
	"crypto/tls"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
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

func TestClient1_NoticesAShutdownThatBeginsDuringARead(t *testing.T) {
	t.Parallel()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(err)
	defer listener.Close()
	s, err := New(Options{
		Listeners: []Listener{{Address: "127.0.0.1:0"}},
		Pools: []Pool{{
			Balancer: balancer.Options{Name: "web", Secret: []byte("a secret for the tests")},
			Backends: []Backend{{Address: listener.Addr().String()}},
		}},
		Limits: Limits{HeadTimeout: time.Hour},
	})
	must(err)
	must(s.Start())
	defer func() { _ = s.Shutdown(t.Context()) }()

	far, err := net.Dial("tcp", listener.Addr().String())
	must(err)
	defer far.Close()
	near, err := acceptOne(listener)
	must(err)
	ca, hooked := testkit.NewAuthority(t), &hookedConn{Conn: near}
	secure := tls.Server(hooked, &tls.Config{Certificates: []tls.Certificate{ca.Issue(t, "127.0.0.1").TLS}})
	go func() { _ = tls.Client(far, &tls.Config{RootCAs: ca.Roots, ServerName: "127.0.0.1"}).Handshake() }()
	must(secure.Handshake())

	conn := &connection{conn: near}
	s.conns.add(conn, func() {})
	hooked.hook.Store(new(func() {
		s.closing.Store(true)
		conn.beginDrain()
	}))
	s.startHTTP1(conn, sock.Stream{Conn: near, TLS: secure}, false)
	testkit.Eventually(t, "the idle connection to close", func() bool { return s.conns.count() == 0 })
}
