package admin

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"
)

// Upgraded is the answer of /upgrade: the process that now serves.
type Upgraded struct {
	PID     int    `json:"pid"`
	Version string `json:"version"`
}

// ErrUpgrading is how Options.Change refuses a change that a successor would miss.
var ErrUpgrading = errors.New("kwise is being upgraded, so nothing was changed; try again")

func (s *Server) upgrade(r *http.Request) (Upgraded, *StatusError) {
	if s.opts.Upgrade == nil {
		return Upgraded{}, refusal(http.StatusConflict, "only a process of kwise run can be upgraded")
	}
	s.log.Info("upgrade requested", "client", r.RemoteAddr)
	upgraded, err := s.opts.Upgrade()
	if err != nil {
		return Upgraded{}, refusal(http.StatusUnprocessableEntity, "%v", err)
	}
	return upgraded, nil
}

// changing passes a route that changes draws or drains through Options.Change.
func changing[T any](s *Server, serve func(*http.Request) (T, *StatusError)) func(*http.Request) (T, *StatusError) {
	return func(r *http.Request) (result T, refused *StatusError) {
		if s.opts.Change == nil || r.Method == http.MethodGet || r.Method == http.MethodHead {
			return serve(r)
		}
		switch err := s.opts.Change(func() { result, refused = serve(r) }); {
		case errors.Is(err, ErrUpgrading):
			refused = refusal(http.StatusServiceUnavailable, "%v", err)
		case err != nil && refused == nil:
			refused = refusal(http.StatusInternalServerError, "the change is in force, but a restart would lose it: %v", err)
		}
		return result, refused
	}
}

// Socket returns the listener, for a successor to be given a duplicate.
func (s *Server) Socket() *net.TCPListener { return s.socket }

// Retire leaves new connections to a successor, and ends each open one after its
// next answer. It follows Serve, and Shutdown must follow it.
func (s *Server) Retire() {
	s.retiring.Store(true)
	_ = s.listener.Close()
	<-s.served
}

// awaitClients gives a retiring server's clients until ctx ends. net/http's own
// shutdown would drop a request that has been accepted but not read.
func (s *Server) awaitClients(ctx context.Context) {
	for s.retiring.Load() && s.open.Load() > 0 && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
}

func (s *Server) countConnection(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		s.open.Add(1)
	case http.StateClosed, http.StateHijacked:
		s.open.Add(-1)
	}
}
