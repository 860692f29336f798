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
// the hot keys most evenly. With h_i of their H requests on backend i, that is
// the least Σ (h_i − p_i·H)²/p_i, or equally the least Σ h_i²/p_i. Unlike the
// maximum, this still tells draws apart when one key outweighs a whole share.
//
// The remaining keys are many and light, and add the same noise to every draw.
func search(r routing, epoch, first uint64, hot []stats.KeyCount) choice {
	tries := r.settings.Candidates
	if len(hot) < 2 || len(r.layout.names) < 2 {
		tries = 1
	}
	best := choice{draw: first, candidates: tries, fresh: first + uint64(tries)}
	if tries == 1 {
		return best
	}
	loads, least := make([]float64, len(r.layout.names)), math.Inf(1)
	for draw := first; draw < best.fresh; draw++ {
		m := Mapping{routing: r, seed: r.settings.newSeed(epoch, draw)}
		clear(loads)
		for _, key := range hot {
			if home, pinned := m.Home(key.Key); !pinned {
				loads[home] += float64(key.Requests)
			}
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

// recent is the hot keys of the last closed window that had requests.
type recent struct {
	keys     []stats.KeyCount
	requests uint64 // made by those keys
}

func totalRequests(keys []stats.KeyCount) (total uint64) {
	for _, key := range keys {
		total += key.Requests
	}
	return total
}

// hotKeys returns the keys to search on: the open window's, unless it has seen
// less than half as much as the one before. It needs p.slow.
func (p *Pool) hotKeys(s *state) []stats.KeyCount {
	if s.settings.Candidates == 1 {
		return nil
	}
	if keys := s.recorder.Repeated(); 2*totalRequests(keys) >= p.recent.requests {
		return keys
	}
	return p.recent.keys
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
	best := search(s.routing, e.number, 0, p.hotKeys(s))
	p.mu.Lock()
	defer p.mu.Unlock()
	p.plan = plan{choice: best, settings: c, epoch: e.number}
}
