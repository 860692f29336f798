//go:build linux

package main

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"
)

// backendField names the backend that gave a response.
const backendField = "X-Backend"

// backend speaks both versions of HTTP.
type backend struct {
	s                      *soak
	pool                   *pool
	name, network, address string
	tls                    *tls.Config
	h2                     http.HTTP2Config
	listener               net.Listener
	forcedOut              periods // in which a drain moves its sessions

	mu      sync.Mutex
	conns   map[net.Conn]bool
	working map[*exchange]bool // those that kwise must be counting as in flight
}

func (b *backend) listen() {
	l := must(net.Listen(b.network, b.address))
	b.listener = l
	if b.pool.grpc {
		go func() { _ = b.grpcServer().Serve(l) }()
		return
	}
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go b.serve(conn)
		}
	}()
}

func (b *backend) dropConnections(reset bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for conn := range b.conns {
		hangUp(conn, reset)
	}
}

func hangUp(raw net.Conn, reset bool) {
	if tcp, ok := raw.(*net.TCPConn); ok && reset {
		_ = tcp.SetLinger(0)
	}
	_ = raw.Close()
}

func closeWrite(conn net.Conn) {
	_ = conn.(interface{ CloseWrite() error }).CloseWrite()
	if secure, ok := conn.(*tls.Conn); ok {
		closeWrite(secure.NetConn())
	}
}

func (b *backend) serve(raw net.Conn) {
	b.mu.Lock()
	b.conns[raw] = true
	b.mu.Unlock()
	defer func() {
		_ = raw.Close()
		b.mu.Lock()
		delete(b.conns, raw)
		b.mu.Unlock()
	}()
	conn := raw
	if b.tls != nil {
		conn = tls.Server(raw, b.tls)
	}
	in := bufio.NewReader(conn)
	if start, _ := in.Peek(3); string(start) == "PRI" {
		b.serveHTTP2(conn, in)
		return
	}
	for served := 0; ; served++ {
		if b.pool.rough && served > 0 { // an idle close, unannounced
			_ = conn.SetReadDeadline(time.Now().Add(time.Duration(5+served%7*20) * time.Millisecond))
		}
		if _, err := in.Peek(1); err != nil {
			return
		}
		_ = conn.SetReadDeadline(time.Time{})
		r, err := http.ReadRequest(in)
		if err != nil {
			if !broken(err) && in.Buffered() > 0 {
				b.s.violation("corrupt", "%s got no request: %.200v", b.name, err)
			}
			return
		}
		w := &h1Responder{raw: raw, conn: conn, in: in, out: bufio.NewWriterSize(conn, 32<<10)}
		b.answer(w, r)
		if !w.reusable {
			return
		}
	}
}

// broken tells the end of a connection from nonsense on it.
func broken(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, new(net.Error))
}

// responder is what the versions of HTTP do differently.
type responder interface {
	io.Writer
	inform(status int, h http.Header)
	head(status int, h http.Header, m message, last bool)
	end(m message, stray bool)
	done(last bool)
	die(reset bool)
	awaitEnd()
}

// answer checks a request against its plan, and does to it what that says.
func (b *backend) answer(w responder, r *http.Request) {
	id, _ := strconv.ParseUint(r.Header.Get("X-Soak-Id"), 10, 64)
	found, ok := b.s.exchanges.Load(id)
	if !ok {
		if agent := r.UserAgent(); agent != "kwise-health" && agent != "kwise-check" && agent != "kwise-trial" {
			b.s.violation("corrupt", "%s got a request that nobody is making: %s %.80s", b.name, r.Method, r.RequestURI)
		}
		w.head(http.StatusOK, http.Header{}, message{framing: byLength}, false)
		w.end(message{}, false)
		w.done(false)
		return
	}
	x := found.(*exchange)
	if x.pool != b.pool || r.Method != x.method || r.RequestURI != x.target() || r.Host != x.host() || !sameFields(r.Header, x.request.fields(x.name())) {
		b.s.violation("corrupt", "%s got a wrong head for %v: %s %s %s %.300v", b.name, x, r.Method, r.Host, r.RequestURI, fmt.Sprint(r.Header))
	}
	x.mu.Lock()
	x.arrivals++
	first := x.arrivals == 1
	if !first || x.fault != refuseOnce {
		x.processed++
	}
	x.mu.Unlock()

	b.work(x, true)
	time.Sleep(x.think)
	b.work(x, false)

	fields := x.response.fields(x.name())
	fields.Set(backendField, b.name)
	switch {
	case x.fault == dieUnanswered || first && (x.fault == dieOnce || x.fault == refuseOnce):
		if !x.expect && !x.tunnel {
			_, _ = x.request.read(r.Body, int(x.at*1.5*float64(x.request.size)), x.fragile())
		}
		w.die(x.reset)
		return
	case x.fault == hangUnanswered:
		w.awaitEnd()
		return
	case x.fault == busyOnce && first:
		if b.readBody(w, r, x) {
			w.head(http.StatusServiceUnavailable, fields, message{framing: byLength}, false)
			w.end(message{}, false)
			w.done(false)
		}
		return
	case x.tunnel:
		b.tunnel(w.(*h1Responder), x, fields)
		return
	case x.fault == leaveUnread:
		<-x.held
	case x.fault == callTrailers:
		_, _ = io.Copy(io.Discard, r.Body)
		return
	case x.hints:
		w.inform(http.StatusEarlyHints, http.Header{"X-Soak-Id": {x.name()}})
	}
	if x.timing == afterBody && !b.readBody(w, r, x) {
		return
	}
	m := x.response
	if x.fault == strayBytes {
		w.(*h1Responder).holds = true
	} else if x.fault == dieInBody && m.framing == byClose && b.network == "unix" {
		m.framing = byChunks // there is no reset to show the break by
	}
	w.head(x.status, fields, m, x.last)
	upTo, stops := x.stopAt(m, dieInBody, hangInBody)
	if m.write(w, 0, upTo/2) != nil || x.timing == duplex && !b.readBody(w, r, x) || m.write(w, upTo/2, upTo) != nil {
		w.die(true)
		return
	}
	switch {
	case x.fault == hangInBody:
		w.awaitEnd()
	case stops:
		if h1, ok := w.(*h1Responder); ok && m.framing == byChunks && x.id%2 == 0 {
			_, _ = h1.out.WriteString("no size\r\n")
		}
		w.die(x.reset || m.framing == byClose)
	default:
		w.end(m, x.fault == strayBytes)
		if x.timing != early || r.ProtoMajor == 1 && x.fault != answerAndClose && b.readBody(nil, r, x) {
			w.done(x.last || m.framing == byClose)
		}
	}
}

// work checks max_requests.
func (b *backend) work(x *exchange, begins bool) {
	if b.pool.maxRequests == 0 || x.fault != none || x.client[:2] == "h2" {
		return // kwise may have let go of it already
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.working, x)
	if !begins || x.wasTouched() {
		return
	}
	b.working[x] = true
	if now := time.Now(); len(b.working) > b.pool.maxRequests && !b.s.proxy.upgrades.overlap(now, now) && !b.s.proxy.ordeals.overlap(now, now) {
		b.s.violation("max_requests", "%s has %d requests, the last %v", b.name, len(b.working), x)
	}
}

// readBody reports whether all of the request arrived. w is nil once it has been answered.
func (b *backend) readBody(w responder, r *http.Request, x *exchange) bool {
	if w != nil && r.Header.Get("Expect") != "" {
		w.inform(http.StatusContinue, nil)
	}
	n, err := x.request.read(r.Body, 0, true)
	_, cut := x.stopAt(x.request, leaveInUpload, stallUpload)
	switch {
	case errors.Is(err, errWrong):
		b.s.violation("corrupt", "%s: %v in %v", b.name, err, x)
	case errors.Is(err, errShort), err == nil && cut:
		b.s.violation("truncated", "%s took %d bytes for all of %v", b.name, n, x)
	case err == nil && !sameFields(r.Trailer, x.request.trailers()):
		b.s.violation("trailers", "%s got %v for %v", b.name, r.Trailer, x)
	}
	if err != nil && w != nil {
		w.die(true)
	}
	return err == nil
}

func (b *backend) tunnel(w *h1Responder, x *exchange, fields http.Header) {
	fields.Set("Connection", "Upgrade")
	fields.Set("Upgrade", "soak")
	w.head(x.status, fields, x.response, false)
	if w.out.Flush() != nil {
		return
	}
	var reading sync.WaitGroup
	defer reading.Wait()
	reading.Go(func() {
		n, err := x.request.read(w.in, 0, true)
		if errors.Is(err, errWrong) {
			b.s.violation("corrupt", "%s: %v in %v", b.name, err, x)
		} else if now := time.Now(); err != nil && !x.faulty() && !x.pool.upsets.overlap(now, now) && !b.s.proxy.ordeals.overlap(now, now) {
			b.s.violation("failed", "%s: %v after %d bytes of %v", b.name, err, n, x)
		}
	})
	upTo, _ := x.stopAt(x.response, dieInBody, hangInBody)
	if err := x.response.write(w, 0, upTo); err != nil || x.fault == dieInBody {
		w.die(x.reset)
	} else if x.fault == hangInBody {
		time.Sleep(3 * shortTimeout)
	} else {
		closeWrite(w.conn)
	}
}
