package balancer

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// Memory is what a pool has been told or has chosen, and so what a new pool
// cannot work out from its options and the clock. Its JSON is a format, and holds
// no secret.
type Memory struct {
	Draws  *Draws      `json:"draws,omitempty"` // nil while the schedule alone decides
	Order  *Order      `json:"order,omitempty"`
	Drains []DrainMark `json:"drains,omitempty"`
}

// Draws lists the seeds in use.
type Draws struct {
	EpochStart time.Time `json:"epoch_start"` // of the newest
	Fresh      uint64    `json:"fresh"`       // the draw that the next reseed starts from
	Chain      []Draw    `json:"chain"`       // newest first; several during a rollover
}

// Draw is one seed, and its rollover.
type Draw struct {
	Epoch      uint64        `json:"epoch"`
	Draw       uint64        `json:"draw"`
	Since      time.Time     `json:"since"`
	Rollover   time.Duration `json:"rollover_ns"`
	Candidates int           `json:"candidates"`
}

// Order is a call of ReseedTo that is not yet due.
type Order struct {
	Epoch uint64    `json:"epoch"`
	Draw  uint64    `json:"draw"`
	At    time.Time `json:"at"`
}

// DrainMark is a backend that is draining.
type DrainMark struct {
	Backend string `json:"backend"`
	Forced  bool   `json:"forced,omitempty"`
}

// Memory returns what Restore needs to make another pool route as this one does.
func (p *Pool) Memory() (m Memory) {
	p.change(func(s *state, now int64) {
		seeds := s.seeds.from(now)
		if s.fresh > 1 || slices.ContainsFunc(seeds, func(l link) bool { return l.draw != 0 }) {
			m.Draws = &Draws{EpochStart: instant(s.epoch.start), Fresh: s.fresh}
			for _, l := range seeds {
				m.Draws.Chain = append(m.Draws.Chain, Draw{l.epoch, l.draw, instant(l.since), time.Duration(l.rollover), l.candidates})
			}
		}
		if o := p.ordered; o != nil {
			m.Order = &Order{o.epoch, o.draw, instant(o.at)}
		}
		m.Drains = slices.Clone(p.awaited)
		for _, member := range s.members {
			if st := member.status.Load(); st != nil && st.draining {
				m.Drains = append(m.Drains, DrainMark{member.name, st.forced})
			}
		}
	})
	return m
}

// Validate returns an error for a Memory that no pool can have made.
func (m Memory) Validate() error {
	representable := func(t time.Time) bool { return instant(t.UnixNano()).Equal(t) }
	if o := m.Order; o != nil && (o.Draw > maxDraw || !representable(o.At)) {
		return errors.New("the order's draw or time is out of range")
	}
	d := m.Draws
	if d == nil {
		return nil
	}
	if len(d.Chain) == 0 || len(d.Chain) > maxChain {
		return fmt.Errorf("a chain has from 1 to %d draws, not %d", maxChain, len(d.Chain))
	}
	if d.Fresh <= d.Chain[0].Draw || d.Fresh > 2*maxDraw || !representable(d.EpochStart) {
		return errors.New("fresh or epoch_start is out of range")
	}
	combinations := 1
	for _, l := range d.Chain {
		if l.Draw > 2*maxDraw || !representable(l.Since) || l.Rollover < 0 || l.Candidates < 1 || l.Candidates > maxCombinations/combinations {
			return fmt.Errorf("draw %d has a value out of range", l.Draw)
		}
		combinations *= l.Candidates
	}
	return nil
}

// Restore puts a pool that has had no request where one that never stopped would
// be now. Draws that the schedule has replaced since are left out, and so are the
// drains of unknown backends; a pool that has none, or is incomplete, keeps those
// for the ones to come. The error is Validate's.
func (p *Pool) Restore(m Memory) error {
	if err := m.Validate(); err != nil {
		return err
	}
	p.change(func(s *state, now int64) {
		next, c := *s, s.settings
		if d := m.Draws; d != nil {
			if e := c.schedule.at(d.EpochStart.UnixNano()); e.number == d.Chain[0].Epoch && e.start <= now {
				next.epoch, next.fresh, next.seeds = e, d.Fresh, nil
				for _, l := range d.Chain {
					next.seeds = append(next.seeds, link{c.newSeed(l.Epoch, l.Draw), l.Since.UnixNano(), int64(l.Rollover), l.Candidates})
				}
			}
		}
		if o := m.Order; o != nil {
			switch at := o.At.UnixNano(); {
			case c.schedule.at(at).number != o.Epoch:
			case at > now:
				p.ordered = &order{epoch: o.Epoch, draw: o.Draw, at: at, since: at}
			default:
				if next.reach(at); next.seeds[0].draw != o.Draw {
					next.take(choice{draw: o.Draw, candidates: 1, fresh: o.Draw + 1}, at)
				}
			}
		}
		next.reach(now)
		next.open(s.start, &p.buckets)
		p.awaited = slices.Clone(m.Drains)
		p.drainAwaited(&next)
		p.weigh(p.publish(next))
	})
	return nil
}

// reach enters the epoch of an instant, unless the state is in it.
func (s *state) reach(at int64) {
	if e := s.settings.schedule.at(at); e != s.epoch {
		s.enter(e, plan{})
	}
}

// drainAwaited applies restored drains to a state that is about to be published,
// if it has members. It needs p.mu.
func (p *Pool) drainAwaited(s *state) {
	if len(s.members) == 0 {
		return
	}
	p.awaited = slices.DeleteFunc(p.awaited, func(mark DrainMark) bool {
		i, found := slices.BinarySearch(s.layout.names, mark.Backend)
		if found {
			p.edit(s.members[i], func(st *status) { st.draining, st.forced = true, mark.Forced })
		}
		return found || !p.incomplete
	})
}

// SetIncomplete says whether some backends are yet to be found, as before a first
// answer from DNS. Restored drains of unknown backends are kept while they are.
func (p *Pool) SetIncomplete(incomplete bool) {
	p.change(func(s *state, _ int64) {
		if p.incomplete = incomplete; !incomplete && len(s.members) > 0 {
			p.awaited = nil
		}
	})
}
