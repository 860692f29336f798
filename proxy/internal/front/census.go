package front

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"kwise/proxy/internal/sock"
)

const (
	// largeHolding is how many descriptors a client must hold to lose any for its size.
	largeHolding = 16

	// A client loses requests in flight only if it holds one part in busyShare of all.
	busyShare = 16

	// A census is good for censusLife, or for censusCost times what it took if that is
	// longer, and until the open descriptors have changed by one part in censusDrift.
	censusLife  = 100 * time.Millisecond
	censusCost  = 20
	censusDrift = 16
)

// clientOf returns the addresses that count as one client with addr. An IPv6 host can
// use any address of its /64.
func clientOf(addr netip.Addr) netip.Prefix {
	client, _ := addr.Prefix(min(addr.BitLen(), 64))
	return client
}

// activity orders connections by what is lost if one is closed.
type activity uint8

const (
	queued activity = iota // behind the limit on connections
	unused                 // it has had no request forwarded
	idle
	busy
)

// activity needs connections.mu.
func (c *connection) activity() activity {
	switch {
	case c.queued:
		return queued
	case c.requests.Load() > 0:
		return busy
	case c.used.Load():
		return idle
	}
	return unused
}

// holding is a connection as a census found it.
type holding struct {
	*connection
	was  activity
	held int // descriptors: its own, and those of its requests
}

// holder is a client and what it holds.
type holder struct {
	client   netip.Prefix
	held     int
	conns    []holding
	sorted   bool // conns has the cheapest to lose first
	wasLarge bool // it is in census.large
}

// census says who holds the descriptors. It is taken only while something is short, so
// that until then no request or connection pays for counts by client.
type census struct {
	holders map[netip.Prefix]*holder
	large   []*holder
	total   int

	expires     time.Time
	descriptors int // open when it was taken
}

// current returns a recent census. It needs cs.mu, as do the census's methods.
func (cs *connections) current() *census {
	now, open := time.Now(), sock.Descriptors()
	if s := cs.census; s != nil && now.Before(s.expires) && max(open-s.descriptors, s.descriptors-open) <= open/censusDrift {
		return s
	}
	s := &census{holders: map[netip.Prefix]*holder{}, descriptors: open}
	for c := range cs.open {
		s.add(c)
	}
	for _, c := range cs.queue {
		s.add(c)
	}
	s.expires = now.Add(max(censusLife, censusCost*time.Since(now)))
	cs.census = s
	return s
}

// add lists a connection that the census has not counted under its present address.
func (s *census) add(c *connection) {
	c.counted = 0
	s.recount(c)
	h := s.holderOf(c)
	h.conns = append(h.conns, holding{c, c.activity(), c.counted})
}

// recount brings what a listed connection holds up to date.
func (s *census) recount(c *connection) {
	if c.gone {
		s.count(c, 0)
	} else {
		s.count(c, 1+int(c.backends.Load()))
	}
}

func (s *census) holderOf(c *connection) *holder {
	client := clientOf(c.addr)
	if s.holders[client] == nil {
		s.holders[client] = &holder{client: client}
	}
	return s.holders[client]
}

func (s *census) count(c *connection, descriptors int) {
	h := s.holderOf(c)
	h.held += descriptors - c.counted
	s.total += descriptors - c.counted
	c.counted = descriptors
	if h.held >= largeHolding && !h.wasLarge {
		h.wasLarge, s.large = true, append(s.large, h)
	}
}

// above returns the largest holder if that is large, and would hold at least twice as
// much as h after h had got one more. Clients of one size gain nothing from each other's loss.
func (s *census) above(h *holder) *holder {
	if len(s.large) == 0 {
		return nil
	}
	top := slices.MaxFunc(s.large, func(a, b *holder) int { return cmp.Compare(a.held, b.held) })
	if top.held < max(largeHolding, 2*(h.held+1)) {
		return nil
	}
	return top
}

// dearest returns the most that a holder can be made to lose for another client.
func (s *census) dearest(h *holder) activity {
	if h.held*busyShare >= s.total {
		return busy
	}
	return idle
}

// cheapest returns the cheapest of a holder's connections whose activity is in
// this range, or nil. Of those that are busy it is the one that holds most, and otherwise
// the oldest.
func (s *census) cheapest(h *holder, from, to activity) *connection {
	if !h.sorted {
		h.sorted = true
		slices.SortFunc(h.conns, func(a, b holding) int {
			return cmp.Or(cmp.Compare(a.was, b.was), cmp.Compare(b.held, a.held), cmp.Compare(a.serial, b.serial))
		})
	}
	for len(h.conns) > 0 && h.conns[0].gone {
		h.conns = h.conns[1:]
	}
	for _, c := range h.conns {
		if c.gone || clientOf(c.addr) != h.client {
			continue
		}
		if now := c.activity(); from <= now && now <= to && (now <= c.was || now < busy) {
			return c.connection
		}
	}
	return nil
}
