package front

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/pires/go-proxyproto"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http2"
	"kwise/proxy/internal/sock"
)

// After a failure to accept, usually for want of descriptors, a listener pauses
// for a time that doubles between these bounds.
const (
	minAcceptPause = 5 * time.Millisecond
	maxAcceptPause = 250 * time.Millisecond
)

// maxProxyLine is the longest PROXY header of version 1.
const maxProxyLine = 107

// accept serves the listener with this index in each Config, until it closes.
func (s *Server) accept(listener *sock.Listener, index int) {
	var complaints fault.Throttle
	complain := func(message string, args ...any) {
		if _, ok := complaints.Admit(1); ok {
			s.events.Log.Warn(message, append(args, "listener", listener.Addr().String())...)
		}
	}
	door := admission{server: s, complain: complain}
	for pause := minAcceptPause; ; {
		conn, err := listener.Next()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.acceptErrors.Add(1)
			complain("cannot accept a connection", "error", err)
			if errors.Is(err, syscall.EMFILE) {
				s.relieve()
			}
			time.Sleep(pause)
			pause = min(2*pause, maxAcceptPause)
			continue
		}
		pause = minAcceptPause

		c := &connection{server: s, listener: index, conn: conn, serial: s.accepted.Add(1)}
		c.peer.SetAddr(conn.RemoteAddr())
		c.addr = c.peer.Addr
		door.admit(c)
	}
}

// start begins to serve a connection that has been admitted. It does not block.
func (s *Server) start(c *connection) {
	if config := &s.current.Load().Listeners[c.listener]; config.TLS != nil || config.ProxyProtocol {
		go s.serveConnection(c)
	} else {
		s.startHTTP1(c, sock.Stream{Conn: c.conn}, config.H2C)
	}
}

// serveConnection takes c through its greeting.
func (s *Server) serveConnection(c *connection) {
	defer s.recoverConnection(c)
	stream, h2c, f := s.greet(c)
	switch {
	case spokePlainHTTP(f.Cause):
		c.peer.Secure = false
		s.newHTTP1(c, sock.Stream{Conn: c.conn}, false).refuseAll(fault.BadHandshake.Because(errPlainHTTP))
	case f.Failed():
		// A TCP health check connects and leaves.
		if !errors.Is(f.Cause, io.EOF) && !errors.Is(f.Cause, net.ErrClosed) {
			s.events.Refuse(f, c.peer.Text)
		}
		s.release(c)
	case stream.TLS != nil && stream.TLS.ConnectionState().NegotiatedProtocol == http2.ALPN:
		s.startHTTP2(c, stream)
	default:
		s.startHTTP1(c, stream, h2c)
	}
}

// release is the end of every connection.
func (s *Server) release(c *connection) {
	c.account.Close()
	_ = c.conn.Close()
	s.conns.remove(c)
}

// recoverConnection, deferred, makes a panic cost only c.
func (s *Server) recoverConnection(c *connection) {
	if value := recover(); value != nil {
		s.events.Recovered(value)
		s.release(c)
	}
}

// greet does what comes before HTTP: the PROXY header and the TLS handshake.
func (s *Server) greet(c *connection) (stream sock.Stream, h2c bool, f fault.Fault) {
	current := s.current.Load()
	config := &current.Listeners[c.listener]
	stream.Conn = c.conn
	if config.ProxyProtocol && current.Forward.Trusted.Has(c.peer.Addr) {
		_ = c.conn.SetDeadline(time.Now().Add(current.Limits.HeadTimeout))
		if err := c.readProxyHeader(); err != nil {
			return stream, false, fault.BadProxyHeader.Because(err)
		}
	}
	if config.TLS != nil {
		_ = c.conn.SetDeadline(time.Now().Add(current.Limits.HeadTimeout))
		stream.TLS, c.peer.Secure = tls.Server(c.conn, s.secure[c.listener]), true
		if err := stream.TLS.Handshake(); err != nil {
			return stream, false, fault.BadHandshake.Because(err)
		}
	}
	_ = c.conn.SetDeadline(time.Time{})
	return stream, config.H2C, fault.Fault{}
}

func (c *connection) readProxyHeader() error {
	in := bufio.NewReader(c.conn)
	start, err := in.Peek(1)
	// The library takes a version 1 header only if all of its line is buffered.
	for err == nil && start[0] == 'P' && start[len(start)-1] != '\n' && len(start) < maxProxyLine {
		start, err = in.Peek(len(start) + 1)
	}
	if len(start) == 0 {
		return err
	}
	header, err := proxyproto.Read(in)
	if err != nil {
		return errors.New(err.Error()) // a header cut short is no health check
	}
	// LOCAL and UNKNOWN headers name nobody, which leaves the peer itself.
	if header.Command.IsProxy() {
		c.peer.SetAddr(header.SourceAddr)
		c.server.conns.setAddr(c, c.peer.Addr)
	}
	rest, _ := in.Peek(in.Buffered())
	c.conn.Unread(rest)
	return nil
}
