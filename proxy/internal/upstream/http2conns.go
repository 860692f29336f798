package upstream

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
)

var (
	errNoHTTP2   = errors.New("the backend did not agree to HTTP/2")
	errNoStreams = errors.New("the backend allows no stream on a new connection")
)

// Jobs says how HTTP/2 connections get their work done; see http2.Options.
type Jobs struct {
	Scheduler func() func(job func()) // is called for each connection
	Recovered func(value any)
}

// http2Conns holds a backend's HTTP/2 connections. The oldest with room is taken
// first, so that a surplus falls idle and closes.
type http2Conns struct {
	open atomic.Pointer[[]*http2Conn] // replaced under mu

	headLimit atomic.Uint32 // that the backend named on the newest connection

	backend *Backend
	jobs    Jobs
	host    []byte // for a request without one

	mu      sync.Mutex
	dialing *http2Dial
	closed  bool
}

type http2Conn struct {
	*http2.Conn
	lease lease
	gone  bool // it has closed; guarded by http2Conns.mu
}

// http2Dial is a connection on its way, which every request that finds no room waits for.
type http2Dial struct {
	done chan struct{}
	conn *http2Conn
	err  error // nil with no conn, if its first request gave up
}

func newHTTP2Conns(b *Backend, jobs Jobs) *http2Conns {
	cs := &http2Conns{backend: b, jobs: jobs, host: []byte(b.authority())}
	cs.open.Store(new([]*http2Conn))
	return cs
}

// endangers reports whether r's head is over the backend's limit. The backend may then
// close the connection, which must not cost other clients their requests.
func (cs *http2Conns) endangers(r *http1.Request) bool {
	limit := cs.headLimit.Load()
	return limit > 0 && int64(http2.HeadSize(r)) > int64(limit)
}

// reuse starts r on a connection that is open, or returns nil.
func (cs *http2Conns) reuse(r *http1.Request) Attempt {
	if cs.endangers(r) {
		return nil
	}
	for _, conn := range *cs.open.Load() {
		if cs.backend.lapsed(&conn.lease) {
			conn.Shutdown()
		} else if attempt := cs.start(conn, r); attempt != nil {
			return attempt
		}
	}
	return nil
}

func (cs *http2Conns) start(conn *http2Conn, r *http1.Request) Attempt {
	call := calls.Get().(*http2Call)
	if conn.Open(&call.stream, r, cs.host) {
		return call
	}
	calls.Put(call)
	return nil
}

// connect starts r on a new connection, which it shares.
func (cs *http2Conns) connect(ctx context.Context, r *http1.Request) (Attempt, error) {
	for {
		cs.mu.Lock()
		d, leads := cs.dialing, cs.dialing == nil
		if leads {
			d = &http2Dial{done: make(chan struct{})}
			cs.dialing = d
		}
		cs.mu.Unlock()
		if leads {
			return cs.lead(ctx, d, r)
		}

		select {
		case <-d.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if d.err != nil {
			return nil, d.err
		}
		if d.conn != nil {
			if attempt := cs.start(d.conn, r); attempt != nil {
				return attempt, nil
			}
		}
	}
}

func (cs *http2Conns) lead(ctx context.Context, d *http2Dial, r *http1.Request) (attempt Attempt, err error) {
	defer func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		switch open := *cs.open.Load(); {
		case d.conn == nil || d.conn.gone:
		case cs.closed || len(open) >= cs.backend.link.MaxIdle:
			d.conn.Shutdown()
		default:
			cs.open.Store(new(append(slices.Clip(open), d.conn)))
		}
		if cs.dialing = nil; ctx.Err() == nil {
			d.err = err
		}
		close(d.done)
	}()
	d.conn, attempt, err = cs.dial(ctx, r)
	return attempt, err
}

func (cs *http2Conns) remove(conn *http2Conn) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	conn.gone = true
	cs.open.Store(new(slices.DeleteFunc(slices.Clone(*cs.open.Load()), func(c *http2Conn) bool { return c.gone })))
}

// connectAlone starts r on a connection that ends with it.
func (cs *http2Conns) connectAlone(ctx context.Context, r *http1.Request) (Attempt, error) {
	conn, attempt, err := cs.dial(ctx, r)
	if err == nil {
		conn.Shutdown()
	}
	return attempt, err
}

// dial makes a connection whose first request is r.
func (cs *http2Conns) dial(ctx context.Context, r *http1.Request) (*http2Conn, Attempt, error) {
	link := &cs.backend.link
	ctx, cancel := context.WithTimeout(ctx, link.ConnectTimeout)
	defer cancel()
	stream, err := cs.backend.dial(ctx, http2.ALPN)
	if err != nil {
		return nil, nil, err
	}
	if stream.TLS != nil && stream.TLS.ConnectionState().NegotiatedProtocol != http2.ALPN {
		_ = stream.Conn.Close()
		return nil, nil, errNoHTTP2
	}
	conn := &http2Conn{lease: cs.backend.newLease(stream.Conn)}
	conn.Conn, err = http2.Connect(ctx, stream, http2.Options{
		Schedule: cs.jobs.Scheduler(), Recovered: cs.jobs.Recovered, Closed: func(error) { cs.remove(conn) },
		MaxHeadBytes: link.MaxHeadBytes, Patience: link.ConnectTimeout, IdleTimeout: link.IdleTimeout,
	})
	if err != nil {
		return nil, nil, err
	}
	cs.headLimit.Store(conn.HeadLimit())
	attempt := cs.start(conn, r)
	if attempt == nil {
		conn.Shutdown()
		return nil, nil, errNoStreams
	}
	return conn, attempt, nil
}

// sweep ends the connections that have lapsed, once their requests have ended.
func (cs *http2Conns) sweep() {
	for _, conn := range *cs.open.Load() {
		if cs.backend.lapsed(&conn.lease) {
			conn.Shutdown()
		}
	}
}

// close ends every connection once its requests have ended, now and when it is made.
func (cs *http2Conns) close() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.closed = true
	for _, conn := range *cs.open.Load() {
		conn.Shutdown()
	}
}
