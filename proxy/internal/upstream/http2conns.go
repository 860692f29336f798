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

// Every slow download is backlogged, and a busy connection's window is often scarce. So
// requests avoid those states only until a backend has this many shared connections.
const (
	spread     = 8
	wideSpread = 256 // for a request that could not be repeated after a refusal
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

// http2Conns holds a backend's HTTP/2 connections. Of the shared ones, the oldest with
// room is taken first, so that a surplus falls idle and closes.
type http2Conns struct {
	open atomic.Pointer[[]*http2Conn] // the shared ones; replaced under mu

	heads headLimits
	own   ownConns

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
	gone  bool // it takes no more requests; guarded by http2Conns.mu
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

func (cs *http2Conns) needOf(t traits) need {
	if !cs.heads.allow(t.head) {
		return needsOwn
	}
	return t.need
}

// reuse starts r on a connection that is open, or returns nil.
func (cs *http2Conns) reuse(r *http1.Request) *http2Call {
	t := traitsOf(r)
	for n := cs.needOf(t); n != shares; {
		conn, place := cs.own.take(r.Client, n)
		if conn == nil {
			if place || n == needsOwn {
				return nil
			}
			break
		}
		if !cs.spent(conn) {
			if call := cs.startOwn(conn, r, t); call != nil {
				return call
			}
		}
		cs.own.vacate(string(r.Client), conn, 0)
	}

	open := *cs.open.Load()
	for _, conn := range open {
		if cs.backend.lapsed(&conn.lease) {
			conn.Shutdown()
		} else if conn.deters(r, len(open)) {
			continue
		} else if call := cs.start(conn, r); call != nil {
			return call
		}
	}
	return cs.adopt(r)
}

// adopt starts r on an idle connection of the ownConns, which is shared from then on.
func (cs *http2Conns) adopt(r *http1.Request) *http2Call {
	conn := cs.own.spare()
	if conn == nil || cs.spent(conn) {
		return nil
	}
	call := cs.start(conn, r)
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.share(conn)
	return call
}

// share offers a connection to all requests. It needs cs.mu.
func (cs *http2Conns) share(conn *http2Conn) {
	if cs.closed {
		conn.Shutdown()
	} else if !conn.gone {
		cs.open.Store(new(append(slices.Clip(*cs.open.Load()), conn)))
	}
}

// deters reports whether r had better open another shared connection than take this one,
// which may be blocked or only busy.
func (conn *http2Conn) deters(r *http1.Request, open int) bool {
	if conn.Backlogged() {
		return open < spread || open < wideSpread && !r.Replayable()
	}
	return open < spread && (r.Stream != nil || len(r.Whole) > 0) && conn.Scarce()
}

func (cs *http2Conns) start(conn *http2Conn, r *http1.Request) *http2Call {
	call := calls.Get().(*http2Call)
	if conn.Open(&call.stream, r, cs.host) {
		call.conns = cs
		return call
	}
	calls.Put(call)
	return nil
}

// startOwn is start in a place that r has booked.
func (cs *http2Conns) startOwn(conn *http2Conn, r *http1.Request, t traits) *http2Call {
	call := cs.start(conn, r)
	if call != nil {
		call.own = &booking{conn: conn, client: string(r.Client), traits: t}
	}
	return call
}

// connect starts r on a new connection. With alone, r shares it only if there is no
// place for another connection of its own.
func (cs *http2Conns) connect(ctx context.Context, r *http1.Request, alone bool) (*http2Call, error) {
	t := traitsOf(r)
	if alone && r.Client == nil {
		return cs.connectOnce(ctx, r) // no client may crowd out a probe
	}
	waiting, cancel := context.WithTimeout(ctx, cs.backend.link.ConnectTimeout)
	defer cancel()
	for {
		n := cs.needOf(t)
		priority := n
		if alone {
			priority = needsOwn
		}
		var vacated <-chan struct{}
		if priority != shares {
			if vacated = cs.own.book(r.Client, priority); vacated == nil {
				return cs.connectOwn(ctx, r, t)
			}
		}
		if n != needsOwn {
			if call, err := cs.connectShared(ctx, r, t); call != nil || err != nil {
				return call, err
			}
			continue
		}
		select {
		case <-vacated:
		case <-waiting.Done():
			return nil, ErrCrowded
		}
		if !alone { // the request that left may have proved such a head, or left a connection
			if call := cs.reuse(r); call != nil {
				return call, nil
			}
		}
	}
}

// connectShared makes a connection, or waits for the one on its way. It returns neither
// a call nor an error if that turns out to be no use to r.
func (cs *http2Conns) connectShared(ctx context.Context, r *http1.Request, t traits) (*http2Call, error) {
	cs.mu.Lock()
	d, leads := cs.dialing, cs.dialing == nil
	if leads {
		d = &http2Dial{done: make(chan struct{})}
		cs.dialing = d
	}
	cs.mu.Unlock()
	if leads {
		return cs.lead(ctx, d, r, t)
	}

	select {
	case <-d.done:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if d.conn == nil || !cs.heads.allow(t.head) {
		return nil, d.err
	}
	return cs.start(d.conn, r), nil
}

func (cs *http2Conns) lead(ctx context.Context, d *http2Dial, r *http1.Request, t traits) (call *http2Call, err error) {
	defer func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		if d.conn != nil {
			cs.share(d.conn)
		}
		cs.dialing = nil
		if ctx.Err() == nil {
			d.err = err
		}
		close(d.done)
	}()
	conn, err := cs.dial(ctx)
	if err != nil {
		return nil, err
	}
	if cs.heads.allow(t.head) { // the backend may only now have announced its limit
		if call = cs.start(conn, r); call == nil {
			conn.Shutdown()
			return nil, errNoStreams
		}
	}
	d.conn = conn
	return call, nil
}

func (cs *http2Conns) remove(conn *http2Conn) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	conn.gone = true
	cs.open.Store(new(slices.DeleteFunc(slices.Clone(*cs.open.Load()), func(c *http2Conn) bool { return c.gone })))
}

// connectOwn starts r on a new connection, in the place that r has booked.
func (cs *http2Conns) connectOwn(ctx context.Context, r *http1.Request, t traits) (*http2Call, error) {
	conn, err := cs.dial(ctx)
	if err == nil {
		if call := cs.startOwn(conn, r, t); call != nil {
			return call, nil
		}
		err = errNoStreams
	}
	cs.own.vacate(string(r.Client), conn, 0)
	return nil, err
}

// connectOnce starts r on a connection that ends with it.
func (cs *http2Conns) connectOnce(ctx context.Context, r *http1.Request) (*http2Call, error) {
	conn, err := cs.dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Shutdown()
	if call := cs.start(conn, r); call != nil {
		return call, nil
	}
	return nil, errNoStreams
}

func (cs *http2Conns) dial(ctx context.Context) (*http2Conn, error) {
	link := &cs.backend.link
	ctx, cancel := context.WithTimeout(ctx, link.ConnectTimeout)
	defer cancel()
	stream, err := cs.backend.dial(ctx, http2.ALPN)
	if err != nil {
		return nil, err
	}
	if stream.TLS != nil && stream.TLS.ConnectionState().NegotiatedProtocol != http2.ALPN {
		_ = stream.Conn.Close()
		return nil, errNoHTTP2
	}
	conn := &http2Conn{lease: cs.backend.newLease(stream.Conn)}
	conn.Conn, err = http2.Connect(ctx, stream, http2.Options{
		Schedule: cs.jobs.Scheduler(), Recovered: cs.jobs.Recovered, Closed: func(error) { cs.remove(conn) },
		MaxHeadBytes: link.MaxHeadBytes, Patience: link.ConnectTimeout, IdleTimeout: link.IdleTimeout,
	})
	if err != nil {
		return nil, err
	}
	cs.heads.announced.Store(conn.HeadLimit())
	return conn, nil
}

// spent reports whether a connection takes no more requests, and if so sees that it
// ends with those that it has.
func (cs *http2Conns) spent(conn *http2Conn) bool {
	if cs.backend.lapsed(&conn.lease) {
		conn.Shutdown()
	}
	return conn.Retired()
}

// sweep closes the shared connections that are idle beyond MaxIdle, and forgets all that
// are spent.
func (cs *http2Conns) sweep() {
	idle := 0
	for _, conn := range *cs.open.Load() {
		if conn.Idle() {
			if idle++; idle > cs.backend.link.MaxIdle {
				conn.Shutdown()
			}
		}
		if cs.spent(conn) {
			cs.remove(conn)
		}
	}
	cs.own.sweep(cs.spent)
}

// close ends every connection once its requests have ended, now and when it is made.
func (cs *http2Conns) close() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.closed = true
	cs.own.close()
	for _, conn := range *cs.open.Load() {
		conn.Shutdown()
	}
}
