//go:build linux

package main

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// overHTTP2 starts HTTP/2 on a connection, with this window for each stream.
func overHTTP2(conn net.Conn, window int) (*http.ClientConn, error) {
	transport := &http.Transport{
		Protocols: bareHTTP2(), HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: window},
		DisableCompression: true, ExpectContinueTimeout: time.Hour,
		DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil },
	}
	return transport.NewClientConn(context.Background(), "http", conn.RemoteAddr().String())
}

// http2 makes one connection, and several requests at a time on it until it ends.
func (c *client) http2() {
	raw, conn, ok := c.dial("h2")
	if !ok {
		return
	}
	defer raw.Close()
	cc, err := overHTTP2(conn, pick(c.r, 10_000, 65_535, 4<<20))
	if err != nil {
		return
	}
	var left atomic.Int64 // requests that the connection has yet to make
	left.Store(c.r.Int64N(600))
	var dropped atomic.Bool
	drops, reset := c.r.IntN(3) == 0, c.r.IntN(2) == 0
	var streams sync.WaitGroup
	for range streamsEach {
		streams.Go(func() {
			for left.Add(-1) >= 0 && c.turn() && cc.Available() > 0 && cc.Err() == nil {
				x := c.s.newExchange(c.label("h2"), true, false)
				c.stream(cc, x)
				if dropped.Load() {
					x.touch("the client dropped the connection")
				}
			}
			if drops && !dropped.Swap(true) {
				hangUp(raw, reset)
			}
		})
	}
	streams.Wait()
}

func (c *client) stream(cc *http.ClientConn, x *exchange) {
	x.start = time.Now()
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	defer c.setAlarm(x, cancel)()
	r := must(http.NewRequestWithContext(ctx, x.method, "http://"+x.host()+x.target(), nil))
	r.Header = c.fields(x)
	if x.request.size > 0 || x.request.framing != byLength {
		body, w := io.Pipe()
		defer body.Close()
		r.Body, r.ContentLength, r.Trailer = body, -1, x.request.trailers()
		if x.request.framing == byLength {
			r.ContentLength = int64(x.request.size)
		}
		go func() {
			upTo, stops := x.stopAt(x.request, leaveInUpload, stallUpload)
			if err := x.request.write(w, 0, upTo); err != nil || !stops {
				_ = w.Close()
			} else if x.fault == leaveInUpload {
				cancel()
				_ = w.CloseWithError(errLeft)
			}
		}()
	}
	if x.fault == leaveAnyTime {
		defer time.AfterFunc(moment(x.request.rand(9)), cancel).Stop()
	}
	resp, err := cc.RoundTrip(r)
	if err == nil {
		err = c.receive(x, resp, resp.Body)
		cancel()
		if r.Body != nil {
			_ = r.Body.Close()
		}
		_ = resp.Body.Close()
	} else if text := err.Error(); strings.Contains(text, "graceful shutdown GOAWAY") || strings.Contains(text, "http2: client conn ") {
		x.refused = true
	}
	x.end, x.err = time.Now(), err
}
