package front

import (
	"sync/atomic"
	"time"

	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/sock"
)

const (
	// Clients get none of the last baseReserve descriptors, nor of one part in
	// reserveShare. Those are for the admin server, probes, lookups and files.
	baseReserve  = 24
	reserveShare = 16

	// One part in marginShare of the rest is the margin: for clients that hold little, and
	// for the requests of connections that are already open.
	marginShare = 8

	// maxShare bounds each of the two parts.
	maxShare = 1024

	// limitLife is how long the limit is trusted, since it can be changed from outside.
	limitLife = time.Second

	// exhaustionLife is how long it is remembered that descriptors ran out early, because
	// something else in the process holds more than the reserve.
	exhaustionLife = 10 * time.Second

	// roomWait is how long a request waits for a descriptor, and how long the backend
	// connections of a shed client are given to close before another is shed.
	roomWait     = time.Second
	maxRoomPause = 20 * time.Millisecond // between its tries

	// spareInterval spaces the closings of idle backend connections.
	spareInterval = 10 * time.Millisecond
)

// descriptorBudget divides the process's file descriptors.
type descriptorBudget struct {
	capacity atomic.Int64 // the most that sockets may have open for clients
	mark     atomic.Int64 // where the margin begins
	dialing  atomic.Int64 // booked for connections that are being made
	expires  atomic.Pointer[time.Time]
}

func (b *descriptorBudget) divide(limit int, life time.Duration) {
	capacity := max(limit-baseReserve-min(limit/reserveShare, maxShare), limit/2)
	b.capacity.Store(int64(capacity))
	b.mark.Store(int64(capacity - min(capacity/marginShare, maxShare)))
	b.expires.Store(new(time.Now().Add(life)))
}

// exhausted notes that the system has refused a descriptor.
func (b *descriptorBudget) exhausted() {
	if limit, open := sock.DescriptorLimit(), sock.Descriptors(); limit-open <= baseReserve {
		b.divide(limit, limitLife)
	} else {
		b.divide(open, exhaustionLife)
	}
}

func (b *descriptorBudget) used() int { return sock.Descriptors() + int(b.dialing.Load()) }

// over reports that even the margin is used up.
func (b *descriptorBudget) over() bool { return b.used() > int(b.capacity.Load()) }

// ample reports, at little cost, that nobody needs to be refused.
func (b *descriptorBudget) ample() bool {
	if expires := b.expires.Load(); expires == nil || time.Until(*expires) < 0 {
		b.divide(sock.DescriptorLimit(), limitLife)
	}
	return b.used() <= int(b.mark.Load())
}

// room is the answer to a client that needs a descriptor.
type room uint8

const (
	granted room = iota
	full         // it has to wait
	refused      // the client is among the largest holders
	hogging      // and holds more than all others together
)

// findRoom decides on a descriptor that is already counted as used. When they are short,
// it frees some: idle backend connections first, and then a large holder's connections.
// The descriptor is c's own, or if dials is set, for a request of c's.
func (s *Server) findRoom(c *connection, dials bool) room {
	if s.descriptors.ample() || dials && !s.descriptors.over() {
		return granted
	}
	s.conns.mu.Lock()
	defer s.conns.mu.Unlock()
	if c.gone {
		return hogging // it has been shed
	}
	census := s.conns.current()
	if dials {
		census.recount(c)
	}
	return s.makeRoom(census, census.holderOf(c), dials)
}

// makeRoom needs s.conns.mu.
func (s *Server) makeRoom(census *census, own *holder, dials bool) room {
	for {
		over := s.descriptors.over()
		if over && time.Since(s.spared) >= spareInterval {
			s.current.Load().Forward.CloseSpare()
			s.spared = time.Now()
			continue
		}
		switch top := census.above(own); {
		case !over && (dials || top != nil || census.total < int(s.descriptors.mark.Load())):
			return granted
		case top != nil && s.conns.freeing():
			return full
		case top != nil:
			if !s.shedFrom(census, top, queued, census.dearest(top)) {
				return full
			}
		case own.held >= largeHolding:
			if s.shedFrom(census, own, queued, idle) {
				continue
			}
			if 2*own.held > census.total {
				return hogging
			}
			return refused
		default:
			return full
		}
	}
}

// relieve frees descriptors after the system has refused one to a client as yet unknown.
func (s *Server) relieve() {
	s.descriptors.exhausted()
	s.conns.mu.Lock()
	defer s.conns.mu.Unlock()
	s.makeRoom(s.conns.current(), new(holder), false)
}

// shedFrom closes one of a holder's connections, if it has one whose activity is in this
// range. It needs s.conns.mu.
func (s *Server) shedFrom(census *census, h *holder, from, to activity) bool {
	c := census.cheapest(h, from, to)
	if c == nil {
		return false
	}
	s.conns.shed(c)
	s.countShed(c)
	return true
}

func (s *Server) countShed(c *connection) {
	s.shed.Add(1)
	if _, ok := s.shedLines.Admit(1); ok {
		s.events.Log.Warn("short of file descriptors or at the connection limit; closing connections of a client that holds many",
			"client", clientOf(c.addr).String(), "descriptors", sock.Descriptors(), "limit", sock.DescriptorLimit())
	}
}

// Charge implements upstream.Descriptors.
func (c *connection) Charge(requests, descriptors int) {
	if descriptors != 0 {
		c.backends.Add(int32(descriptors))
	}
	if requests != 0 {
		c.requests.Add(int32(requests))
		if !c.used.Load() {
			c.used.Store(true)
		}
	}
}

// BeginDial implements upstream.Descriptors.
func (c *connection) BeginDial(descriptors int) error {
	s := c.server
	for pause, waited := time.Millisecond, time.Duration(0); ; pause, waited = min(2*pause, maxRoomPause), waited+pause {
		s.descriptors.dialing.Add(int64(descriptors))
		answer := s.findRoom(c, true)
		if answer == granted {
			return nil
		}
		c.EndDial(descriptors)
		if answer == full && waited < roomWait {
			time.Sleep(pause)
			continue
		}
		s.dialsDenied.Add(1)
		if answer == hogging {
			return forward.ErrHogging
		}
		return forward.ErrShort
	}
}

// EndDial implements upstream.Descriptors.
func (c *connection) EndDial(descriptors int) { c.server.descriptors.dialing.Add(-int64(descriptors)) }

// Revoked implements upstream.Descriptors.
func (c *connection) Revoked() bool { return c.revoked.Load() }
