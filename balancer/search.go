package balancer

import (
	"math"
	"time"

	"kwise/stats"
)

// choice is the outcome of a search.
type choice struct {
	draw       uint64
	candidates int    // how many draws were tried
	fresh      uint64 // the first that was not
}

// search tries Candidates draws from first on, and returns the one that spreads
// recent traffic most evenly. With h_i of the H hot and fixed requests on backend
// i, that is the least Σ (h_i − p_i·H)²/p_i, or equally the least Σ h_i²/p_i. Unlike
// the maximum, this still tells draws apart when one key outweighs a whole share.
//
// The remaining keys are many and light, and add the same noise to every draw.
func search(r routing, epoch, first uint64, traffic recent) choice {
	tries := r.settings.Candidates
	if len(traffic.keys) == 0 || len(traffic.keys)+len(traffic.fixed) < 2 || len(r.layout.names) < 2 {
		tries = 1
	}
	best := choice{draw: first, candidates: tries, fresh: first + uint64(tries)}
	if tries == 1 {
		return best
	}
	fixed := make([]float64, len(r.layout.names))
	for i, name := range r.layout.names {
		fixed[i] = float64(traffic.fixed[name])
	}
	loads, least := make([]float64, len(fixed)), math.Inf(1)
	for draw := first; draw < best.fresh; draw++ {
		m := Mapping{routing: r, seed: r.settings.newSeed(epoch, draw)}
		copy(loads, fixed)
		for _, key := range traffic.keys {
			home, _ := m.Home(key.Key)
			loads[home] += float64(key.Requests)
		}
		var score float64
		for i, load := range loads {
			score += load * load / r.layout.weights[i]
		}
		if score < least {
			least, best.draw = score, draw
		}
	}
	return best
}

// recent is what a search knows of a window's traffic.
type recent struct {
	keys  []stats.KeyCount
	fixed map[string]uint64 // by backend, the pinned and sticky requests, which no seed moves
	pins  *pinTable         // that were in force
}

func (s *state) recent(w stats.Window, keys []stats.KeyCount) recent {
	r := recent{keys: keys, fixed: map[string]uint64{}, pins: s.settings.pins}
	for _, b := range w.Backends {
		if b.Pinned+b.Sticky > 0 {
			r.fixed[b.Name] = b.Pinned + b.Sticky
		}
	}
	return r
}

func (r recent) requests() (total uint64) {
	for _, key := range r.keys {
		total += key.Requests
	}
	for _, requests := range r.fixed {
		total += requests
	}
	return total
}

// recentTraffic returns what to search on: the open window, unless it has seen
// less than half as much as the last one that had requests. It needs p.slow.
func (p *Pool) recentTraffic(s *state) recent {
	if s.settings.Candidates == 1 {
		return recent{}
	}
	last := p.recent
	if last.pins != s.settings.pins {
		last.fixed = nil // those requests may go elsewhere now
	}
	if open := s.recent(s.recorder.Window(), s.recorder.Repeated()); 2*open.requests() >= last.requests() {
		return open
	}
	return last
}

// plan is the draw with which a coming epoch is to start.
type plan struct {
	choice
	settings *settings
	epoch    uint64
}

func (pl plan) covers(c *settings, e epoch) bool { return pl.settings == c && pl.epoch == e.number }

// searchLead is how long before a scheduled reseed its search begins.
func (c *settings) searchLead() time.Duration {
	const longest = 3 * time.Second
	if c.Every == 0 || c.Candidates == 1 {
		return longest
	}
	return min(c.Every/4, longest)
}

// planAhead searches for the next epoch's first draw once that is near. A request
// that opens an epoch for which there is no plan takes draw 0. It needs p.slow.
func (p *Pool) planAhead() {
	s, now := p.settle(), p.now().UnixNano()
	c := s.settings
	if c.Candidates == 1 || now < s.epoch.end-int64(c.searchLead()) {
		return
	}
	// Only this function writes p.plan, so it can read it without p.mu.
	e := c.schedule.at(max(now, s.epoch.end))
	if p.plan.covers(c, e) {
		return
	}
	best := search(s.routing, e.number, 0, p.recentTraffic(s))
	p.mu.Lock()
	defer p.mu.Unlock()
	p.plan = plan{choice: best, settings: c, epoch: e.number}
}
