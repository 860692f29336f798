package balancer

import (
	"sync/atomic"
	"time"

	"kwise/stats"
)

// state is the snapshot that a request reads. Once published it is immutable,
// apart from the counters that it points to.
type state struct {
	until int64 // when the clock alone calls for the next state
	seeds chain
	routing
	placement  Placement // copied from settings, to spare requests a cache line
	loadFactor float64   // likewise
	keyless    Keyless   // likewise
	plain      bool      // it has no limit on requests in flight, and no backups
	window

	sessions sessions
	sketcher *stats.Sketcher
	epoch    epoch
	fresh    uint64 // the lowest draw of this epoch that no search has tried
}

// window is the counters of one statistics window. A request keeps the window it
// was hashed in, so served and diverted can change after the window has closed.
type window struct {
	start      int64
	members    []*Member // in the order of the layout
	recorder   *stats.Recorder
	served     striped
	diverted   *[causes]atomic.Uint64
	wasOut     []atomic.Bool // of each member: it was not simply up at some time
	allowances *allowances   // nil without MaxImbalance
	slot       int64         // start, rounded down to a whole number of windows
}

// ended is a window that has been cut but not yet evaluated.
type ended struct {
	*state
	end  int64
	by   stats.Cut
	next link   // the seed that followed
	why  string // the cause of a reseed, if there was one
}

// The causes of a reseed.
const (
	bySchedule = "schedule"
	byHand     = "manual"
	byBreach   = "breach"
	byReload   = "reload"
)

// clockSlack is how far the clock may fall behind the start of a window before
// that counts as a step backwards. Within it, time stands still.
const clockSlack = int64(time.Second)

// current returns the state and the time, which is never before the state's start.
func (p *Pool) current() (*state, int64) {
	s, now := p.state.Load(), p.now().UnixNano()
	if now < s.start-clockSlack || now >= s.until {
		p.change(func(latest *state, at int64) { s, now = latest, at })
	}
	return s, max(now, s.start)
}

// at returns the state for a request that arrived at now. A request that is older
// than the current window belongs to it all the same, unless the clock itself
// has gone back.
func (p *Pool) at(now int64) *state {
	s := p.state.Load()
	switch {
	case now >= s.until:
		p.mu.Lock()
		s = p.catchUp(now)
		p.unlock()
	case now < s.start-clockSlack:
		s, _ = p.current()
	}
	return s
}

// change runs edit with p.mu held, once the state is up to date.
func (p *Pool) change(edit func(s *state, now int64)) {
	p.mu.Lock()
	defer p.unlock()
	s, now := p.state.Load(), p.now().UnixNano()
	if now < s.start-clockSlack {
		p.stepBack(s, now)
	}
	s = p.catchUp(now)
	edit(s, max(now, s.start))
}

// maxBacklog bounds the ended windows that wait for Tick or Report.
const maxBacklog = 8

// unlock releases p.mu. In a pool that nobody ticks, it also clears the backlog.
func (p *Pool) unlock() {
	backlog := len(p.ended)
	p.mu.Unlock()
	if backlog > maxBacklog && p.slow.TryLock() {
		defer p.slow.Unlock()
		p.settle()
	}
}

// The functions below need p.mu. A request may be waiting for them, so they
// leave evaluation, searching and logging to others.

// catchUp applies every boundary up to now.
func (p *Pool) catchUp(now int64) *state {
	if order := p.ordered; order != nil && order.at <= now {
		p.ordered = nil
		s := p.advance(order.at)
		if s.epoch.number == order.epoch && s.seeds[0].draw != order.draw {
			p.reseed(s, choice{draw: order.draw, candidates: 1, fresh: order.draw + 1}, byHand, order.since, order.at)
		} else {
			p.publish(*s)
		}
	}
	return p.advance(now)
}

// advance follows the windows and the schedule up to now. Whole windows that
// passed unseen held no request, and are skipped.
func (p *Pool) advance(now int64) *state {
	s := p.state.Load()
	end := min(s.slot+int64(s.settings.Window), s.epoch.end)
	if now < end {
		return s
	}
	next, last := *s, ended{end: end, by: stats.CutTime}
	if now >= s.epoch.end {
		next.enter(s.settings.schedule.at(now), p.plan)
		last.why = bySchedule
		if end == s.epoch.end {
			last.by = stats.CutReseed
		}
	}
	return p.cut(next, last, max(s.settings.slot(now), next.epoch.start, end))
}

func (p *Pool) stepBack(s *state, now int64) {
	next, last := *s, ended{end: s.start, by: stats.CutClock}
	if e := s.settings.schedule.at(now); e != s.epoch {
		next.enter(e, plan{})
		last.why = bySchedule
	}
	p.cut(next, last, now)
}

// enter starts an epoch. Unless it follows the state's own, the seeds that it
// rolls over from are those that a replica which never stopped would have had.
func (s *state) enter(e epoch, planned plan) {
	c := s.settings
	if s.seeds == nil || s.epoch.end != e.start {
		s.seeds = c.seedsBefore(e)
	}
	first := choice{candidates: 1, fresh: 1}
	if planned.covers(c, e) {
		first = planned.choice
	}
	s.epoch = e
	s.take(first, e.start)
}

// take puts a draw of the state's epoch at the head of its seeds.
func (s *state) take(c choice, since int64) {
	s.fresh = c.fresh
	s.seeds = s.seeds.with(link{
		seed:  s.settings.newSeed(s.epoch.number, c.draw),
		since: since, rollover: int64(s.settings.Rollover), candidates: c.candidates,
	})
}

func (p *Pool) reseed(s *state, c choice, why string, since, at int64) *state {
	next, at := *s, max(at, s.start)
	next.take(c, since)
	return p.cut(next, ended{end: at, by: stats.CutReseed, why: why}, at)
}

// cut ends the current window as last says, and publishes next with a new one.
func (p *Pool) cut(next state, last ended, start int64) *state {
	next.open(start, &p.buckets)
	last.state, last.next = p.state.Load(), next.seeds[0]
	p.ended = append(p.ended, last)
	return p.publish(next)
}

func (s *state) open(start int64, b *buckets) {
	c := s.settings
	s.seeds = s.seeds.from(start)
	names := make([]uint64, len(s.seeds))
	for i, l := range s.seeds {
		names[i] = l.fingerprint
	}
	s.start, s.slot = start, c.slot(start)
	s.served, s.diverted = newStriped(len(s.members)), new([causes]atomic.Uint64)
	s.wasOut = make([]atomic.Bool, len(s.members))
	for i, m := range s.members {
		s.wasOut[i].Store(m.status.Load() != nil)
	}
	s.allowances = b.newAllowances(s)
	s.recorder = stats.NewRecorder(stats.RecorderOptions{
		Sketcher: s.sketcher, Premise: c.premise(s.seeds.candidates()), Backends: s.layout.shares(c.Placement),
		Seeds: names, KeepKeys: c.Candidates > 1, ShowKeys: c.ShowKeys, MaxImbalance: c.MaxImbalance,
	})
}

func (p *Pool) publish(s state) *state {
	s.placement, s.loadFactor = s.settings.Placement, s.settings.MaxLoadFactor
	s.keyless, s.plain = s.settings.Keyless, s.loadFactor == 0 && !s.layout.limited && s.layout.depth == 0
	s.until = min(s.slot+int64(s.settings.Window), p.nextReseed(&s))
	p.state.Store(&s)
	return &s
}

func (p *Pool) nextReseed(s *state) int64 {
	if p.ordered != nil {
		return min(s.epoch.end, p.ordered.at)
	}
	return s.epoch.end
}

func (c *settings) slot(now int64) int64 {
	length := int64(c.Window)
	return now - (now%length+length)%length
}
