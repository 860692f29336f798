// Package front accepts clients, and reads their requests in either version of
// HTTP. It hands each to package forward, and knows nothing of routes, pools or
// backends.
package front

import (
	"context"
	"crypto/tls"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/sock"
)

// MaxConnections is the most that Limits.MaxConnections can be.
const MaxConnections = 1 << 24

// Config is one configuration, with no value left to a default. It never changes
// once published. Package proxy documents the fields.
type Config struct {
	Listeners []Listener // the same addresses in every Config, in the same order
	Limits    Limits
	Forward   *forward.Config
}

// Listener is one address that clients connect to.
type Listener struct {
	Address            string
	TLS                *tls.Config // nil without TLS
	H2C, ProxyProtocol bool
}

// Limits protects the server from its clients.
type Limits struct {
	MaxHeadBytes   int // the same in every Config
	MaxConnections int
	HeadTimeout    time.Duration
	IdleTimeout    time.Duration
}

// Server owns the listeners and the client connections. Its methods are safe for
// concurrent use, except that Start must not overlap with Addrs or Shutdown.
type Server struct {
	current atomic.Pointer[Config]
	closing atomic.Bool

	events  *fault.Events
	http1   *fasthttp.Server
	workers workerPools
	conns   connections

	accepted, acceptErrors, schedulers atomic.Uint64

	listeners   []*sock.Listener
	stopWorkers context.CancelFunc
	background  sync.WaitGroup // every goroutine that does not serve a client
}

// New returns a Server that needs a Configure before its Start.
func New(events *fault.Events) *Server {
	s := &Server{events: events, workers: make(workerPools, (runtime.GOMAXPROCS(0)+1)/2), stopWorkers: func() {}}
	for i := range s.workers {
		s.workers[i].server = s
	}
	s.conns.init()
	return s
}

// Configure applies to every request that begins later.
func (s *Server) Configure(c *Config) {
	s.current.Store(c)
	s.conns.setLimit(c.Limits.MaxConnections)
}

// Start binds every listener, or none, and serves in the background.
func (s *Server) Start() error {
	config := s.current.Load()
	for _, l := range config.Listeners {
		listener, err := listen(l.Address)
		if err != nil {
			s.closeListeners()
			s.listeners = nil
			return err
		}
		s.listeners = append(s.listeners, listener)
	}
	s.http1 = newHTTP1Server(config.Limits.MaxHeadBytes)
	var ctx context.Context
	ctx, s.stopWorkers = context.WithCancel(context.Background())
	s.background.Go(func() { s.workers.tend(ctx) })
	for i, listener := range s.listeners {
		s.background.Go(func() { s.accept(listener, i) })
	}
	return nil
}

func listen(address string) (*sock.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // it makes every accept dearer, and takes few socket options
	listener, err := config.Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, err
	}
	return sock.Listen(listener.(*net.TCPListener))
}

func (s *Server) closeListeners() {
	for _, l := range s.listeners {
		_ = l.Close()
	}
}

// Addrs returns the bound addresses.
func (s *Server) Addrs() []net.Addr {
	addrs := make([]net.Addr, len(s.listeners))
	for i, l := range s.listeners {
		addrs[i] = l.Addr()
	}
	return addrs
}

// Scheduler returns a function that has the workers run a job, for an HTTP/2
// connection to a backend. It works at any time, even after Shutdown.
func (s *Server) Scheduler() func(job func()) {
	return s.workers[s.schedulers.Add(1)%uint64(len(s.workers))].schedule
}

// Counts returns the connections that are open now, those ever accepted, and the
// failures to accept one.
func (s *Server) Counts() (open int, accepted, acceptErrors uint64) {
	return s.conns.count(), s.accepted.Load(), s.acceptErrors.Load()
}

// Shutdown stops accepting, and lets connections end until ctx does. It then
// closes the rest, and returns how many there were.
func (s *Server) Shutdown(ctx context.Context) (cut int) {
	s.closing.Store(true)
	s.closeListeners()
	cut = s.conns.drain(ctx)
	s.stopWorkers()
	s.background.Wait()
	return cut
}
