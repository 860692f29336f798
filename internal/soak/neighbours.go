//go:build linux

package main

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

// Neighbours stall while the other clients work, on the same backends and backend
// connections. No clock judges whether they do harm. They stall until the others have
// finished the round, or for longer than those can wait, so a request that is stuck behind
// them runs into its timeout. Once they go on, their own messages must arrive whole too.
const (
	longestStall = longTimeout + 15*time.Second
	heldTimeout  = 3 * longestStall // of their routes

	// These sizes are more than the windows and buffers on the way can hold.
	stalledStream = 3 << 20
	stalledSocket = 12 << 20
)

// startNeighbours has each kind of neighbour stall again and again. The function that
// it returns lets them go on, and waits for them to end.
func (s *soak) startNeighbours(newClient func() *client) (finish func()) {
	round, endRound := context.WithCancel(context.Background())
	var neighbours sync.WaitGroup
	for _, stall := range []func(c *client, held <-chan struct{}){
		(*client).stallHTTP1, (*client).stallStreams, (*client).stallConnection, (*client).sendCallTrailers,
	} {
		for range 2 { // with TLS and without
			c := newClient()
			neighbours.Go(func() {
				for round.Err() == nil {
					held, release := context.WithTimeout(round, longestStall)
					stall(c, held.Done())
					<-held.Done()
					release()
				}
			})
		}
	}
	return func() {
		endRound()
		neighbours.Wait()
	}
}

// newStall plans an exchange that stops in the middle of a body until held is closed. A
// pool that limits its requests is left out, since there it would rightly hold up others.
func (s *soak) newStall(client string, f fault, size int, held <-chan struct{}) *exchange {
	x, _ := s.draft(client, slices.DeleteFunc(slices.Clone(s.httpPools), func(p *pool) bool { return p.rough || p.maxRequests > 0 })...)
	x.fault, x.held = f, held
	if f == pauseDownload {
		x.response.size = size
	} else {
		x.request.size = size
	}
	s.exchanges.Store(x.id, x)
	return x
}

// stallHTTP1 fills the sockets of one download or upload.
func (c *client) stallHTTP1(held <-chan struct{}) {
	raw, conn, ok := c.dial("http/1.1")
	if !ok {
		return
	}
	defer raw.Close()
	c.newH1Conn(raw, conn).exchange([]*exchange{c.s.newStall(c.label("h1"), pick(c.r, pauseDownload, leaveUnread), stalledSocket, held)})
}

// stallStreams fills the windows of some streams, and makes ordinary requests beside them.
func (c *client) stallStreams(held <-chan struct{}) {
	raw, conn, ok := c.dial("h2")
	if !ok {
		return
	}
	defer raw.Close()
	cc, err := overHTTP2(conn, 65_535)
	if err != nil {
		return
	}
	var streams sync.WaitGroup
	defer streams.Wait()
	for _, f := range []fault{pauseDownload, pauseDownload, pauseDownload, pauseDownload, leaveUnread, leaveUnread, leaveUnread} {
		streams.Go(func() { c.stream(cc, c.s.newStall(c.label("h2"), f, stalledStream, held)) })
	}
	for !closed(held) && c.turn() {
		c.stream(cc, c.s.newExchange(c.label("h2-beside-stalled"), true, false))
	}
}

// stallConnection grants wide windows, and then stops reading its socket.
func (c *client) stallConnection(held <-chan struct{}) {
	raw, conn, ok := c.dial("h2")
	if !ok {
		return
	}
	defer raw.Close()
	cc, err := overHTTP2(&deafConn{Conn: conn, left: 100 << 10, held: held}, 4<<20)
	if err != nil {
		return
	}
	var streams sync.WaitGroup
	defer streams.Wait()
	for range 4 {
		streams.Go(func() { c.stream(cc, c.s.newStall(c.label("h2-deaf"), pauseDownload, stalledStream, held)) })
	}
}

// deafConn reads some bytes, and the rest once held is closed.
type deafConn struct {
	net.Conn
	left int
	held <-chan struct{}
}

func (c *deafConn) Read(p []byte) (int, error) {
	if c.left <= 0 {
		<-c.held
	}
	n, err := c.Conn.Read(p)
	c.left -= n
	return n, err
}

// sendCallTrailers makes gRPC calls over which a backend closes the connection.
func (c *client) sendCallTrailers(held <-chan struct{}) {
	raw, conn, ok := c.dial("h2")
	if !ok {
		return
	}
	defer raw.Close()
	cc, err := overHTTP2(conn, 65_535)
	for ; err == nil && !closed(held); time.Sleep(500 * time.Millisecond) {
		x, _ := c.s.draft(c.label("h2"), c.s.grpcPool)
		x.fault, x.start = callTrailers, time.Now()
		c.s.exchanges.Store(x.id, x)
		ctx, cancel := context.WithCancel(context.Background())
		calm := c.setAlarm(x, cancel)
		emptyMessage := io.NopCloser(bytes.NewReader(make([]byte, 5)))
		r := must(http.NewRequestWithContext(ctx, x.method, "http://"+x.host()+x.target(), emptyMessage))
		r.Header, r.Trailer = c.fields(x), http.Header{"X-Late": {x.name()}}
		r.Header.Set("Content-Type", "application/grpc")
		r.Header.Set("Te", "trailers")
		var resp *http.Response
		if resp, x.err = cc.RoundTrip(r); x.err == nil {
			_ = resp.Body.Close()
		}
		calm()
		cancel()
		x.end = time.Now()
	}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
