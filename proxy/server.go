package proxy

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"kwise/balancer"
	"kwise/proxy/internal/accesslog"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/front"
	"kwise/proxy/internal/sock"
)

// Server is a reverse proxy. Its methods are safe for concurrent use.
type Server struct {
	current      atomic.Pointer[snapshot]
	front        *front.Server
	events       fault.Events
	accessLines  *accesslog.Queue
	background   sync.WaitGroup // the goroutines of the pools, the certificates and watchMemory
	stopWatching context.CancelFunc

	// reloading admits one Reload at a time. Its slow steps hold only this.
	reloading sync.Mutex

	// control orders Start, Shutdown and the commit of a Reload.
	control          sync.Mutex
	started, closing bool
	raised           []balancer.Finding
}

// New returns a Server that is ready to Start, or an *OptionError. It opens the
// access log and waits for the first answer of each Discovery, so a Server
// needs its Shutdown even if it is never started.
func New(o Options) (*Server, error) {
	if err := sock.Init(); err != nil {
		return nil, err
	}
	s := new(Server)
	s.events.Log = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	s.front, s.accessLines = front.New(&s.events), accesslog.NewQueue(s.events.Log)
	if err := s.Reload(o); err != nil {
		return nil, err
	}
	var ctx context.Context
	ctx, s.stopWatching = context.WithCancel(context.Background())
	s.background.Go(func() { s.watchMemory(ctx) })
	return s, nil
}

// Start binds every listener, or none, and serves in the background.
func (s *Server) Start() error { return s.Succeed(Legacy{}) }

// Addrs returns the bound addresses, in the order of New's Options.Listeners.
func (s *Server) Addrs() []net.Addr {
	s.control.Lock()
	defer s.control.Unlock()
	return mapSlice(s.front.Sockets(), (*net.TCPListener).Addr)
}

// Ready reports whether the server is accepting and every pool has members.
// Their health plays no part: replicas share their backends, and an outage
// there is no reason to take every replica out of service.
func (s *Server) Ready() bool {
	s.control.Lock()
	defer s.control.Unlock()
	return s.started && !s.closing && !slices.ContainsFunc(s.current.Load().pools, (*forward.Pool).Empty)
}

// Pools returns the balancers of the current pools, sorted by name.
func (s *Server) Pools() []*balancer.Pool {
	var pools []*balancer.Pool
	for _, p := range s.current.Load().pools {
		pools = append(pools, p.Balancer())
	}
	slices.SortFunc(pools, func(a, b *balancer.Pool) int { return strings.Compare(a.Name(), b.Name()) })
	return pools
}

// Shutdown stops accepting, closes idle connections, and lets requests and
// tunnels finish until ctx ends. It then closes the rest, and returns an error
// that says how many there were and wraps ctx's.
func (s *Server) Shutdown(ctx context.Context) (err error) {
	s.control.Lock()
	s.closing = true
	s.control.Unlock()

	if cut := s.front.Shutdown(ctx); cut > 0 {
		err = fmt.Errorf("closed %d connections that were still in use: %w", cut, ctx.Err())
	}
	closePools(s.current.Load(), nil)
	s.current.Load().certs.Close()
	s.stopWatching()
	s.background.Wait()
	s.accessLines.Close()
	return err
}
