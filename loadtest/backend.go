package loadtest

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http/httpguts"
)

// backendHeader is the response field in which a Backend names itself. Run
// counts responses by it, whichever server sets it.
const backendHeader = "X-Backend"

// BackendOptions describes a Backend.
type BackendOptions struct {
	Name       string        // the default is its address
	ReplyBytes int           // of each response body, up to MaxBodyBytes
	Delay      time.Duration // before each response
}

// Backend is an HTTP server on a free loopback port that answers every request
// with status 200, and counts it.
type Backend struct {
	addr     net.Addr
	name     string
	body     []byte
	delay    time.Duration
	life     context.Context
	end      context.CancelFunc
	stopped  chan struct{}
	requests atomic.Int64
	stallEnd atomic.Pointer[time.Time]
}

// StartBackend starts a Backend, which runs until Close.
func StartBackend(o BackendOptions) (*Backend, error) {
	switch {
	case o.ReplyBytes < 0 || o.ReplyBytes > MaxBodyBytes:
		return nil, fmt.Errorf("a backend's reply must be from 0 to %d bytes, not %d", MaxBodyBytes, o.ReplyBytes)
	case o.Delay < 0:
		return nil, fmt.Errorf("a backend's delay cannot be negative, as %v is", o.Delay)
	case !httpguts.ValidHeaderFieldValue(o.Name):
		return nil, fmt.Errorf("the backend name %q has a control character", o.Name)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("starting a backend: %w", err)
	}
	b := &Backend{addr: listener.Addr(), name: o.Name, body: bytes.Repeat([]byte("x"), o.ReplyBytes), delay: o.Delay, stopped: make(chan struct{})}
	if b.name == "" {
		b.name = b.addr.String()
	}
	b.life, b.end = context.WithCancel(context.Background())
	context.AfterFunc(b.life, func() { listener.Close() })
	go b.accept(listener)
	return b, nil
}

// Addr returns the address that the backend listens on.
func (b *Backend) Addr() net.Addr { return b.addr }

// Name returns what the backend puts in the X-Backend field of its responses.
func (b *Backend) Name() string { return b.name }

// Requests returns how many requests have arrived.
func (b *Backend) Requests() int64 { return b.requests.Load() }

// Stall holds the requests that arrive in the next d until that time is over,
// as a pause of the whole server would.
func (b *Backend) Stall(d time.Duration) {
	end := time.Now().Add(d)
	b.stallEnd.Store(&end)
}

// Close stops listening and drops every connection.
func (b *Backend) Close() {
	b.end()
	<-b.stopped
}

// accept stands in for fasthttp's loop, which gives up when descriptors run
// out and cannot close a busy connection.
func (b *Backend) accept(listener net.Listener) {
	defer close(b.stopped)
	server := &fasthttp.Server{
		Handler:                      b.serve,
		Logger:                       log.New(io.Discard, "", 0),
		ReadBufferSize:               maxHeadBytes,
		MaxRequestBodySize:           MaxBodyBytes,
		DisablePreParseMultipartForm: true,
		NoDefaultServerHeader:        true,
	}
	for b.life.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			b.sleep(redialPause)
			continue
		}
		go func() {
			defer conn.Close()
			defer context.AfterFunc(b.life, func() { conn.Close() })()
			_ = server.ServeConn(conn) // the client sees what went wrong
		}()
	}
}

func (b *Backend) serve(ctx *fasthttp.RequestCtx) {
	b.requests.Add(1)
	wait := b.delay
	if end := b.stallEnd.Load(); end != nil {
		wait += max(time.Until(*end), 0)
	}
	if wait > 0 {
		b.sleep(wait)
	}
	ctx.Response.Header.Set(backendHeader, b.name)
	ctx.Response.SetBodyRaw(b.body)
}

func (b *Backend) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-b.life.Done():
	}
}
