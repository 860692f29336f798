package broadcast

import (
	"context"
	"net/netip"
	"sync"
)

// The copies that may be on their way at once. Copies are counted and not
// broadcasts, so a backend that hangs holds only one slot for each broadcast.
const (
	poolSlots   = 1024
	clientSlots = 256
)

// slots limits the copies on their way to one pool, and each client's part of
// them. Those that wait are served in turn.
type slots struct {
	taken chan struct{}

	mu      sync.Mutex
	clients map[netip.Prefix]*client
}

// client is one address, or for IPv6 one /64, while it has a broadcast.
type client struct {
	network    netip.Prefix
	broadcasts int
	taken      chan struct{}
}

func newSlots() *slots {
	return &slots{taken: make(chan struct{}, poolSlots), clients: map[netip.Prefix]*client{}}
}

func (s *slots) join(addr netip.Addr) *client {
	network, _ := addr.Prefix(min(addr.BitLen(), 64))
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.clients[network]
	if c == nil {
		c = &client{network: network, taken: make(chan struct{}, clientSlots)}
		s.clients[network] = c
	}
	c.broadcasts++
	return c
}

func (s *slots) leave(c *client) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.broadcasts--; c.broadcasts == 0 {
		delete(s.clients, c.network)
	}
}

// take waits for a slot, and reports whether it got one before ctx ended.
func (s *slots) take(ctx context.Context, c *client) bool {
	select {
	case c.taken <- struct{}{}:
	case <-ctx.Done():
		return false
	}
	select {
	case s.taken <- struct{}{}:
		return true
	case <-ctx.Done():
		<-c.taken
		return false
	}
}

func (s *slots) give(c *client) {
	<-s.taken
	<-c.taken
}
