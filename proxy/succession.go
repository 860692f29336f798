package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
)

// retireGrace is how long a connection may be idle before Retire closes it. A
// client that is told to close after its next response loses no request to a race.
const retireGrace = 5 * time.Second

// Legacy is what a Server passes to one that takes its place, usually in another
// process. Draws and drains go by [balancer.Pool.Memory].
type Legacy struct {
	// Sockets holds the bound sockets, by Listener.Address.
	Sockets map[string][]*net.TCPListener `json:"-"`

	// Down has an entry for each pool with members: those that fail their probes.
	Down map[string][]string `json:"down"`

	// Up holds, by pool and name, the addresses of the members that neither fail their
	// probes nor wait for their first. Older releases send none.
	Up map[string]map[string]string `json:"up"`

	// Addresses holds, by pool and name, where listed backends were last found.
	Addresses map[string]map[string][]netip.Addr `json:"addresses"`

	// Discovered names the pools that have members from their Discovery.
	Discovered []string `json:"discovered"`
}

// Legacy returns what a successor needs. The sockets remain this Server's, so
// the successor must be given duplicates.
func (s *Server) Legacy() Legacy {
	s.control.Lock()
	defer s.control.Unlock()
	l := Legacy{
		Sockets: map[string][]*net.TCPListener{}, Addresses: map[string]map[string][]netip.Addr{},
		Up: map[string]map[string]string{}, Down: map[string][]string{},
	}
	current := s.current.Load()
	for i, socket := range s.front.Sockets() {
		address := current.front.Listeners[i].Address
		l.Sockets[address] = append(l.Sockets[address], socket)
	}
	for _, p := range current.pools {
		if !p.Empty() {
			l.Up[p.Name()], l.Down[p.Name()] = p.Health()
			l.Addresses[p.Name()] = p.Addresses()
		}
		if _, found := p.Discovered(); found {
			l.Discovered = append(l.Discovered, p.Name())
		}
	}
	return l
}

// Succeed is Start for a Server that takes another's place. It owns the sockets
// from now on: it serves on those of its own addresses, closes the others, and
// binds what is missing. It fails if a pool that had members has found none, or
// has only its listed ones left because its Discovery fails.
func (s *Server) Succeed(l Legacy) (err error) {
	s.control.Lock()
	defer s.control.Unlock()
	current := s.current.Load()
	for _, p := range current.pools {
		looks, found := p.Discovered()
		if _, had := l.Down[p.Name()]; had && p.Empty() || looks && !found && slices.Contains(l.Discovered, p.Name()) {
			err = fmt.Errorf("pool %q has found no backend, and the server that it would replace has some", p.Name())
		}
	}
	switch {
	case s.closing:
		err = errClosed
	case s.started:
		err = errors.New("the server has already been started")
	}

	sockets := make([]*net.TCPListener, len(current.front.Listeners))
	for address, spare := range l.Sockets {
		for i, listener := range current.front.Listeners {
			if err == nil && listener.Address == address && len(spare) > 0 {
				sockets[i], spare = spare[0], spare[1:]
			}
		}
		for _, socket := range spare {
			_ = socket.Close()
		}
	}
	if err != nil {
		return err
	}
	for _, p := range current.pools {
		if down, had := l.Down[p.Name()]; had {
			p.AssumeHealth(l.Up[p.Name()], down)
		}
		p.AssumeAddresses(l.Addresses[p.Name()])
	}
	if err := s.front.Start(sockets); err != nil {
		return err
	}
	s.started = true
	s.begin(current)
	return nil
}

// Retire is Shutdown for a Server whose successor is serving. As nothing waits
// for it, it gives idle clients five seconds to send one more request.
func (s *Server) Retire(ctx context.Context) error {
	s.front.SetCloseGrace(retireGrace)
	return s.Shutdown(ctx)
}
