package front

import (
	"time"

	"kwise/proxy/internal/forward"
)

const (
	// burstGrace is how long a shortage of descriptors only holds up the listener, since
	// a burst of short connections passes by itself. Shortages that are less than
	// burstGap apart count as one.
	burstGrace = 250 * time.Millisecond
	burstGap   = time.Second

	// maxQueued is how many accepted connections can wait for the limit on connections.
	maxQueued = 4096
)

// admission decides on the connections that one listener accepts. It keeps accepting for
// as long as one client is to blame for a shortage, or the others would wait behind it.
type admission struct {
	server               *Server
	complain             func(message string, args ...any)
	shortFrom, lastShort time.Time
}

// admit starts c, now or when its turn comes, or closes it.
func (a *admission) admit(c *connection) {
	if !a.awaitDescriptors(c) || !a.awaitPlace(c) {
		_ = c.conn.Close()
		a.server.countShed(c)
	}
}

// awaitDescriptors reports whether c can keep its descriptor.
func (a *admission) awaitDescriptors(c *connection) bool {
	s := a.server
	if s.descriptors.ample() {
		return true
	}
	if time.Since(a.lastShort) > burstGap {
		a.shortFrom = time.Now()
	}
	defer func() { a.lastShort = time.Now() }()
	for time.Since(a.shortFrom) < burstGrace && s.crowded() {
		time.Sleep(minAcceptPause)
	}
	for pause := minAcceptPause; !s.closing.Load(); pause = min(2*pause, maxAcceptPause) {
		shed := s.shed.Load()
		answer := s.findRoom(c, false)
		if answer != granted || s.shed.Load() > shed {
			s.acceptErrors.Add(1)
			a.complain("cannot accept every connection", "error", forward.ErrShort)
		}
		if answer == granted || answer >= refused {
			return answer == granted
		}
		time.Sleep(pause)
	}
	return true
}

// crowded reports whether clients hold all but the margin of the descriptors.
func (s *Server) crowded() bool {
	if s.descriptors.ample() {
		return false
	}
	s.conns.mu.Lock()
	defer s.conns.mu.Unlock()
	return s.conns.current().total >= int(s.descriptors.mark.Load())
}

// awaitPlace applies the limit on connections. At the limit, c takes the place of one of a
// much larger holder's, or else is queued. It reports whether c was kept.
func (a *admission) awaitPlace(c *connection) bool {
	s, cs := a.server, &a.server.conns
	cs.mu.Lock()
	for cs.atLimit() {
		census := cs.current()
		own := census.holderOf(c)
		if top := census.above(own); top != nil && s.shedFrom(census, top, unused, census.dearest(top)) {
			break
		}
		a.complain("at the connection limit; new clients are waiting")
		switch {
		case len(cs.queue) < maxQueued:
			cs.enqueue(c)
			cs.mu.Unlock()
			return true
		case own.held >= largeHolding:
			cs.mu.Unlock()
			return false
		}
		cs.changed.Wait()
	}
	cs.add(c)
	cs.mu.Unlock()
	s.start(c)
	return true
}
