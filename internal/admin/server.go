// Package admin serves the admin API, the Prometheus metrics and the dashboard
// of a running proxy, and holds the client that the commands reach them with.
package admin

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/netutil"

	"kwise/proxy"
)

// DefaultAddress is where the admin server listens unless it is told otherwise.
const DefaultAddress = "127.0.0.1:9090"

// The server's limits. docs/admin-api.md lists them.
const (
	maxConnections = 256
	maxHeadBytes   = 64 << 10
	maxBodyBytes   = 256 << 10
	headTimeout    = 5 * time.Second
	readTimeout    = 10 * time.Second
	writeTimeout   = 60 * time.Second
	idleTimeout    = 75 * time.Second // outlasts a one-minute scrape interval
)

// Options describes a Server. Only Proxy is required.
type Options struct {
	Listen string // host:port; the default is DefaultAddress

	// Token, when set, must accompany every request for anything but the
	// metrics, the health routes and the dashboard's static files. It is
	// required unless Listen is a loopback address.
	Token string

	// Socket, if set, is served in place of binding Listen. The Server owns it.
	Socket *net.TCPListener

	Version string
	Proxy   *proxy.Server

	// Reload serves POST /reload, which is refused while it is nil. It must
	// report its outcome to Reloaded, as a reload by signal does.
	Reload func() error

	// Upgrade serves POST /upgrade, which is refused while it is nil.
	Upgrade func() (Upgraded, error)

	// Change, if set, is given each change of draws or drains. It applies and
	// saves it, or else returns ErrUpgrading.
	Change func(apply func()) error

	// Ready decides /readyz. The default is Proxy.Ready.
	Ready func() bool

	Logger *slog.Logger // nil discards events

	// EventsDropped counts the events that Logger has lost, for the metrics.
	EventsDropped func() uint64

	wrongTokenPause time.Duration // shortened by tests
}

// Server is a running admin listener.
type Server struct {
	opts     Options
	log      *slog.Logger
	instance string
	guard    *guard
	http     *http.Server

	socket   *net.TCPListener
	listener net.Listener  // socket, with the limit on connections
	served   chan struct{} // closed when nothing more will be accepted
	open     atomic.Int64  // connections
	retiring atomic.Bool

	mu      sync.Mutex
	reloads reloadRecord
}

// reloadRecord is what the metrics say about reloads.
type reloadRecord struct {
	succeeded, failed uint64
	lastFailed        bool
	lastSuccess       time.Time // the start counts as one
}

// New binds the admin address. Clients wait there until Serve or Shutdown.
func New(opts Options) (*Server, error) {
	if opts.Proxy == nil {
		return nil, errors.New("admin: no proxy to report on")
	}
	if opts.Ready == nil {
		opts.Ready = opts.Proxy.Ready
	}
	if opts.EventsDropped == nil {
		opts.EventsDropped = func() uint64 { return 0 }
	}
	opts.Listen = cmp.Or(opts.Listen, DefaultAddress)
	if err := checkToken(opts.Token); err != nil {
		return nil, err
	}

	// The name is resolved once, so that the address judged is the one bound.
	addr, err := net.ResolveTCPAddr("tcp", opts.Listen)
	listener := opts.Socket
	if listener != nil {
		addr, err = listener.Addr().(*net.TCPAddr), nil
	}
	if err != nil {
		return nil, fmt.Errorf("admin address %q: %w", opts.Listen, err)
	}
	if !addr.IP.IsLoopback() && opts.Token == "" {
		return nil, fmt.Errorf("admin address %s is not loopback, so it needs a token: set %s or admin.token_file",
			opts.Listen, TokenVariable)
	}
	if listener == nil {
		listener, err = net.ListenTCP("tcp", addr)
	}
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w. Another kwise may have the port, or Prometheus, whose default is also 9090: "+
			"set admin.listen to a free address, such as 127.0.0.1:%d, or to off", err, addr.Port%65000+100)
	}
	if err != nil {
		return nil, fmt.Errorf("admin address: %w", err)
	}

	s := &Server{
		opts:     opts,
		log:      cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		instance: rand.Text(),
		socket:   listener,
		listener: netutil.LimitListener(listener, maxConnections),
		served:   make(chan struct{}),
		guard:    &guard{loopback: addr.IP.IsLoopback(), ownHost: hostOf(opts.Listen), guesses: newTurnstile(cmp.Or(opts.wrongTokenPause, wrongTokenPause))},
		reloads:  reloadRecord{lastSuccess: time.Now()},
	}
	s.guard.setToken(opts.Token)
	s.http = &http.Server{
		Handler:           s.routes(),
		MaxHeaderBytes:    maxHeadBytes,
		ReadHeaderTimeout: headTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      writeTimeout,
		IdleTimeout:       idleTimeout,
		ConnState:         s.countConnection,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	return s, nil
}

// Serve serves in the background.
func (s *Server) Serve() {
	go func() {
		defer close(s.served)
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) && !s.retiring.Load() {
			s.log.Error("admin server stopped", "error", err)
		}
	}()
}

// Addr returns the bound address.
func (s *Server) Addr() net.Addr { return s.socket.Addr() }

// SetToken replaces the token. One that would leave a listener beyond loopback
// open, or that no client could send, is logged and the old one stays.
func (s *Server) SetToken(token string) {
	err := checkToken(token)
	if token == "" && !s.guard.loopback {
		err = errors.New("an admin address beyond loopback needs a token")
	}
	if err != nil {
		s.log.Warn("admin token unchanged", "error", err)
		return
	}
	s.guard.setToken(token)
}

// Reloaded records the outcome of a reload for the metrics.
func (s *Server) Reloaded(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reloads.lastFailed = err != nil
	if err != nil {
		s.reloads.failed++
		return
	}
	s.reloads.succeeded++
	s.reloads.lastSuccess = time.Now()
}

// Shutdown finishes the requests in flight until ctx ends, and closes the rest.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.listener.Close() // for want of a Serve
	s.awaitClients(ctx)
	if err := s.http.Shutdown(ctx); err != nil {
		return errors.Join(err, s.http.Close())
	}
	return nil
}

func (s *Server) reloadRecord() reloadRecord {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reloads
}
