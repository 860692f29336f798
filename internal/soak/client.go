//go:build linux

package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	h1Clients, h2Clients, grpcClients, streamsEach = 20, 4, 2, 6

	// The routes' timeouts, and how long after them a client calls it a hang.
	shortTimeout, longTimeout, grace = time.Second, 30 * time.Second, 45 * time.Second
)

var errLeft = errors.New("the client left")

// traffic runs all clients until end, and waits for their last requests.
func (s *soak) traffic(round int, end time.Time) {
	turns := make(chan struct{}, 32)
	var clients sync.WaitGroup
	made := 0
	newClient := func() *client {
		made++
		return &client{s: s, r: rand.New(rand.NewPCG(s.seed+uint64(round), uint64(made))), secure: made%2 == 0, turns: turns}
	}
	start := func(n int, connection func(*client)) {
		for range n {
			c := newClient()
			clients.Go(func() {
				for c.turn() {
					connection(c)
				}
			})
		}
	}
	start(h1Clients, (*client).http1)
	start(h2Clients, (*client).http2)
	start(grpcClients, (*client).grpc)
	if round > upgradeRounds { // they would keep every old process alive
		defer s.startNeighbours(newClient)()
	}

	// Requests come in bursts, and now and then all falls silent, so that a lost wake-up is not covered by the next.
	r := rand.New(rand.NewPCG(s.seed, uint64(round)))
	for next := time.Now(); next.Before(end) && s.proxy.alive(); time.Sleep(time.Until(next)) {
		burst := pick(r, 1, 1, 2, 8, 32)
		for range min(burst, cap(turns)-len(turns)) {
			turns <- struct{}{}
		}
		next = next.Add(time.Duration(burst) * time.Second / time.Duration(s.rate))
		if r.IntN(1000) == 0 {
			next = next.Add(time.Second)
		}
	}
	close(turns)
	clients.Wait()
}

// client makes one connection after another.
type client struct {
	s        *soak
	r        *rand.Rand
	secure   bool
	turns    chan struct{}
	sessions sync.Map // by pool
}

// session is a sticky cookie, and the backend whose response set it.
type session struct{ cookie, backend string }

// turn waits until the client may make a request, and reports false at the round's end.
func (c *client) turn() bool {
	_, ok := <-c.turns
	return ok
}

func (c *client) dial(protocol string) (raw, conn net.Conn, ok bool) {
	address, began := c.s.proxy.plain, time.Now()
	if c.secure {
		address = c.s.proxy.secure
	}
	raw, err := net.DialTimeout("tcp", address, longTimeout)
	conn = raw
	if err == nil && c.secure {
		secure := tls.Client(raw, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{protocol}, MaxVersion: pick[uint16](c.r, tls.VersionTLS12, tls.VersionTLS13)})
		_ = raw.SetDeadline(began.Add(longTimeout + grace))
		conn, err = secure, secure.Handshake()
		if err != nil {
			_ = raw.Close()
		}
		_ = raw.SetDeadline(time.Time{})
	}
	if err != nil && c.s.proxy.ordeals.overlap(began, time.Now()) {
		c.s.count("connections failed in the ordeal", 1)
	} else if err != nil {
		c.s.violation("connect", "%v", err)
	}
	return raw, conn, err == nil
}

func (c *client) label(kind string) string {
	if c.secure {
		return kind + "+tls"
	}
	return kind
}

func (c *client) fields(x *exchange) http.Header {
	h := x.request.fields(x.name())
	h.Set("X-Key", x.key)
	if current, ok := c.sessions.Load(x.pool); ok && x.id%3 > 0 {
		x.session = current.(session)
		h.Set("Cookie", x.session.cookie)
	}
	if x.expect {
		h.Set("Expect", "100-continue")
	}
	return h
}

// alarm ends an exchange that hangs. What is written to it is a sign of progress.
type alarm struct {
	timer    *time.Timer
	patience time.Duration
	rang     atomic.Bool
}

// setAlarm returns the function that takes it off.
func (c *client) setAlarm(x *exchange, abort func()) func() bool {
	a := &x.alarm
	a.patience = longTimeout + grace
	if x.held != nil {
		a.patience = heldTimeout + grace
	}
	a.timer = time.AfterFunc(a.patience, func() {
		a.rang.Store(true)
		abort()
	})
	return a.timer.Stop
}

func (a *alarm) Write(p []byte) (int, error) {
	a.timer.Reset(a.patience)
	return len(p), nil
}

// receive checks a final response, and returns nil if all of it arrived.
func (c *client) receive(x *exchange, resp *http.Response, body io.Reader) error {
	body = io.TeeReader(body, &x.alarm)
	x.gotStatus, x.relayed = resp.StatusCode, resp.Header.Get("X-Soak-Id") != ""
	if !x.relayed {
		text, err := io.ReadAll(io.LimitReader(body, 1000))
		if err == nil && (x.gotStatus < 400 || x.method != "HEAD" && !strings.HasPrefix(string(text), fmt.Sprint(x.gotStatus, " "))) {
			return fmt.Errorf("%w answer of kwise's own: %d %.80q", errWrong, x.gotStatus, text)
		}
		return err
	}
	x.gotFrom = resp.Header.Get(backendField)
	if cookie, _, _ := strings.Cut(resp.Header.Get("Set-Cookie"), ";"); cookie != "" {
		c.sessions.Store(x.pool, session{cookie, x.gotFrom})
	}
	m, fields := x.response, x.response.fields(x.name())
	if x.fault == strayBytes {
		fields.Del("X-Soak-Long")
	}
	if x.fault == busyOnce && x.gotStatus == http.StatusServiceUnavailable {
		m = message{}
	} else if x.gotStatus != x.status {
		return fmt.Errorf("%w status %d, with id %s", errWrong, x.gotStatus, resp.Header.Get("X-Soak-Id"))
	}
	if !sameFields(resp.Header, fields) {
		return fmt.Errorf("%w fields: %.300s", errWrong, fmt.Sprint(resp.Header))
	}
	switch x.fault {
	case stallDownload:
		time.Sleep(2 * shortTimeout)
	case pauseDownload:
		<-x.held
	}
	upTo, leaves := x.stopAt(m, leaveInDownload)
	var err error
	x.gotBytes, err = m.read(body, upTo, !leaves)
	switch {
	case err != nil:
		return err
	case leaves:
		return errLeft
	case resp.ContentLength < 0 && resp.Close && resp.TransferEncoding == nil: // there is no room for trailers
	case !sameFields(resp.Trailer, m.trailers()):
		return fmt.Errorf("%w trailers: %v", errWrong, resp.Trailer)
	}
	return nil
}
