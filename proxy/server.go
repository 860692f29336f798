package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/valyala/fasthttp"

	"kwise/balancer"
	"kwise/proxy/internal/sock"
)

// Server is a reverse proxy. Its methods are safe for concurrent use.
type Server struct {
	current atomic.Pointer[snapshot]
	closing atomic.Bool

	log         *slog.Logger
	http1       *fasthttp.Server
	workers     workerPools
	conns       connections
	counters    serverCounters
	faultLog    faultLog
	panicLog    throttle
	accessLines *lineQueue

	// reloading admits one Reload at a time. Its slow steps hold only this.
	reloading sync.Mutex

	// control guards the fields below, and the membership and health of pools.
	// Requests never take it.
	control     sync.Mutex
	started     bool
	listeners   []*net.TCPListener
	stopWorkers context.CancelFunc

	background sync.WaitGroup // every goroutine that does not serve a client
}

// New returns a Server that is ready to Start, or an *OptionError. It opens the
// access log and waits for the first answer of each Discovery, so a Server
// needs its Shutdown even if it is never started.
func New(o Options) (*Server, error) {
	if err := sock.Init(); err != nil {
		return nil, err
	}
	s := &Server{log: cmp.Or(o.Logger, slog.New(slog.DiscardHandler))}
	s.accessLines = &lineQueue{log: s.log}
	s.conns.init()
	s.workers, s.stopWorkers = make(workerPools, (runtime.GOMAXPROCS(0)+1)/2), func() {}
	if err := s.Reload(o); err != nil {
		return nil, err
	}
	s.http1 = newHTTP1Server(s.current.Load().limits.MaxHeadBytes)
	return s, nil
}

// Start binds every listener, or none, and serves in the background.
func (s *Server) Start() error {
	s.control.Lock()
	defer s.control.Unlock()
	if s.closing.Load() {
		return errClosed
	}
	if s.started {
		return errors.New("the server has already been started")
	}
	current := s.current.Load()
	for _, l := range current.listeners {
		listener, err := net.Listen("tcp", l.Address)
		if err != nil {
			s.closeListeners()
			s.listeners = nil
			return err
		}
		s.listeners = append(s.listeners, listener.(*net.TCPListener))
	}
	s.started = true
	var ctx context.Context
	ctx, s.stopWorkers = context.WithCancel(context.Background())
	s.background.Go(func() { s.workers.tend(ctx) })
	for _, p := range current.pools {
		p.start()
	}
	for i, listener := range s.listeners {
		s.background.Go(func() { s.accept(listener, i) })
	}
	return nil
}

func (s *Server) closeListeners() {
	for _, l := range s.listeners {
		_ = l.Close()
	}
}

// Addrs returns the bound addresses, in the order of New's Options.Listeners.
func (s *Server) Addrs() []net.Addr {
	s.control.Lock()
	defer s.control.Unlock()
	addrs := make([]net.Addr, len(s.listeners))
	for i, l := range s.listeners {
		addrs[i] = l.Addr()
	}
	return addrs
}

// Ready reports whether the server is accepting and every pool has members.
// Their health plays no part: replicas share their backends, and an outage
// there is no reason to take every replica out of service.
func (s *Server) Ready() bool {
	s.control.Lock()
	defer s.control.Unlock()
	return s.started && !s.closing.Load() &&
		!slices.ContainsFunc(s.current.Load().pools, func(p *pool) bool { return len(p.backends) == 0 })
}

// Pools returns the balancers of the current pools, sorted by name.
func (s *Server) Pools() []*balancer.Pool {
	var pools []*balancer.Pool
	for _, p := range s.current.Load().pools {
		pools = append(pools, p.balancer)
	}
	slices.SortFunc(pools, func(a, b *balancer.Pool) int { return strings.Compare(a.Name(), b.Name()) })
	return pools
}

// Shutdown stops accepting, closes idle connections, and lets requests and
// tunnels finish until ctx ends. It then closes the rest, and returns an error
// that says how many there were and wraps ctx's.
func (s *Server) Shutdown(ctx context.Context) (err error) {
	s.control.Lock()
	s.closing.Store(true)
	s.closeListeners()
	s.control.Unlock()

	if cut := s.conns.drain(ctx); cut > 0 {
		err = fmt.Errorf("closed %d connections that were still in use: %w", cut, ctx.Err())
	}
	s.control.Lock()
	stopPools(s.current.Load(), nil)
	s.stopWorkers()
	s.control.Unlock()
	s.background.Wait()
	s.accessLines.close()
	return err
}

// refuse counts and logs a request or connection that got to no pool.
func (s *Server) refuse(f fault, client []byte) {
	s.counters.refused[f.reason].Add(1)
	s.faultLog.write(s.log, f, "request refused", slog.String("client", string(client)))
}

// recovered reports a panic that has cost one request or connection.
func (s *Server) recovered(value any, stack []byte) {
	s.counters.panics.Add(1)
	if _, ok := s.panicLog.admit(1); ok {
		s.log.Error("panic while serving a client", "panic", value, "stack", string(stack))
	}
}
