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
	"kwise/proxy/internal/memory"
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
	Memory         int64
}

// Server owns the listeners and the client connections. Its methods are safe for
// concurrent use, except that Start must not overlap with Sockets or Shutdown.
type Server struct {
	current atomic.Pointer[Config]
	closing atomic.Bool
	grace   atomic.Int64 // by SetCloseGrace

	events      *fault.Events
	http1       *fasthttp.Server
	workers     workerPools
	conns       connections
	memory      *memory.Budget
	descriptors descriptorBudget
	spared      time.Time // when idle backend connections were last closed; guarded by conns.mu

	accepted, acceptErrors, shed, dialsDenied, schedulers atomic.Uint64
	shedLines                                             fault.Throttle

	listeners   []*sock.Listener
	secure      []*tls.Config // for each; going through one keeps its session ticket keys over reloads
	stopWorkers context.CancelFunc
	accepting   sync.WaitGroup
	background  sync.WaitGroup // every other goroutine that does not serve a client
}

// New returns a Server that needs a Configure before its Start.
func New(events *fault.Events) *Server {
	s := &Server{events: events, workers: make(workerPools, (runtime.GOMAXPROCS(0)+1)/2), stopWorkers: func() {}}
	for i := range s.workers {
		s.workers[i].server = s
	}
	s.conns.init(s.start)
	s.memory = memory.NewBudget()
	return s
}

// Configure applies to every request that begins later.
func (s *Server) Configure(c *Config) {
	s.current.Store(c)
	s.conns.setLimit(c.Limits.MaxConnections)
	s.memory.SetLimit(c.Limits.Memory)
}

// Start binds every listener, or none, and serves in the background. bound has an
// entry for each: nil, or a socket that it takes over in place of binding one.
func (s *Server) Start(bound []*net.TCPListener) error {
	config := s.current.Load()
	for i, l := range config.Listeners {
		listener, err := listen(l.Address, bound[i])
		if err != nil {
			s.closeListeners()
			s.listeners = nil
			for _, unused := range bound[i+1:] {
				if unused != nil {
					_ = unused.Close()
				}
			}
			return err
		}
		s.listeners = append(s.listeners, listener)
	}
	for i := range s.listeners {
		s.secure = append(s.secure, &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			return s.current.Load().Listeners[i].TLS, nil
		}})
	}
	s.http1 = newHTTP1Server(config.Limits.MaxHeadBytes)
	var ctx context.Context
	ctx, s.stopWorkers = context.WithCancel(context.Background())
	s.background.Go(func() { s.workers.tend(ctx) })
	s.background.Go(func() { s.memory.Reclaim(ctx, s.conns.clients) })
	for i, listener := range s.listeners {
		s.accepting.Go(func() { s.accept(listener, i) })
	}
	return nil
}

func listen(address string, bound *net.TCPListener) (*sock.Listener, error) {
	if bound != nil {
		return sock.Listen(bound)
	}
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

// Sockets returns the bound sockets, in the order of Config.Listeners.
func (s *Server) Sockets() []*net.TCPListener {
	sockets := make([]*net.TCPListener, len(s.listeners))
	for i, l := range s.listeners {
		sockets[i] = l.TCPListener
	}
	return sockets
}

// SetCloseGrace lengthens the time for which Shutdown leaves an idle HTTP/1
// connection open.
func (s *Server) SetCloseGrace(d time.Duration) { s.grace.Store(int64(d)) }

// Scheduler returns a function that has the workers run a job, for an HTTP/2
// connection to a backend. It works at any time, even after Shutdown.
func (s *Server) Scheduler() func(job func()) {
	return s.workers[s.schedulers.Add(1)%uint64(len(s.workers))].schedule
}

// Counts is what has become of connections. Package proxy documents the fields.
type Counts struct {
	Open                                      int
	Accepted, AcceptErrors, Shed, DialsDenied uint64
}

// Counts returns the current counts.
func (s *Server) Counts() Counts {
	return Counts{s.conns.count(), s.accepted.Load(), s.acceptErrors.Load(), s.shed.Load(), s.dialsDenied.Load()}
}

// Shutdown stops accepting, and lets connections end until ctx does. It then
// closes the rest, and returns how many there were.
func (s *Server) Shutdown(ctx context.Context) (cut int) {
	s.closing.Store(true)
	s.closeListeners()
	s.conns.admitWaiting()
	s.accepting.Wait() // a connection that was accepted is served
	cut = s.conns.drain(ctx)
	s.stopWorkers()
	s.background.Wait()
	return cut
}
