package balancer

import (
	"context"
	"fmt"
	"time"
)

// tickPeriod is the longest that Run waits between ticks.
const tickPeriod = 250 * time.Millisecond

// Run calls Tick several times a second, until ctx ends.
func (p *Pool) Run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		}
		p.Tick()
		timer.Reset(min(tickPeriod, p.state.Load().settings.searchLead()/2))
	}
}

// Tick does the work that is kept off the request path. It evaluates the windows
// that have ended, brings ejected backends back, notes which are in use, logs a
// change of status, searches for the next scheduled seed, and reseeds after a breach.
func (p *Pool) Tick() {
	p.slow.Lock()
	defer p.slow.Unlock()
	p.planAhead()
	p.change(func(s *state, _ int64) { p.readmit(s) })
	s := p.settle()
	p.watch(s)

	b, now := &p.breach, p.now()
	if s.settings.Sticky {
		for _, m := range s.members {
			m.idle(now)
		}
	}
	due := b.seen && s.settings.OnBreach && b.seed == s.seeds[0].fingerprint
	b.seen = false
	if due && (b.reseeded.IsZero() || now.Sub(b.reseeded) >= s.settings.Cooldown) {
		b.reseeded = now
		p.reseedNow(byBreach)
	}
}

// breach is what Tick needs to know to answer a window's breach.
type breach struct {
	seen     bool
	seed     uint64 // the fingerprint of the seed that was breached
	reseeded time.Time
}

// Reseed moves this pool, and no other replica, to the next draw of its epoch, or
// with Candidates to the best of the next few. It returns the new seed.
func (p *Pool) Reseed() Seed {
	p.slow.Lock()
	defer p.slow.Unlock()
	return p.reseedNow(byHand)
}

// reseedNow needs p.slow.
func (p *Pool) reseedNow(why string) Seed {
	for {
		p.current()
		from := p.settle()
		best := search(from.routing, from.epoch.number, from.fresh, p.recentTraffic(from))
		var next *state
		var at int64
		p.change(func(s *state, now int64) {
			// If the pool moved on during the search, start again. A search may
			// outlast an epoch, so after a scheduled reseed take the next draw.
			switch {
			case s.epoch.number != from.epoch.number:
				next, at = p.reseed(s, choice{draw: s.fresh, candidates: 1, fresh: s.fresh + 1}, why, now, now), now
			case s.fresh == from.fresh:
				next, at = p.reseed(s, best, why, now, now), now
			}
		})
		if next != nil {
			p.settle()
			return p.describeSeed(next, at)
		}
	}
}

// order is a reseed that is to happen at a given instant.
type order struct {
	epoch, draw uint64
	at          int64 // when the window is cut
	since       int64 // when the rollover begins: earlier, if the order came late
}

const (
	maxDraw   = 1 << 52 // leaves room to count on within JSON's exact integers
	maxNotice = time.Hour
)

// ReseedTo moves the pool to a draw at an instant, so that replicas given the same
// arguments switch, and roll over, together. The instant may have passed, or be up
// to an hour ahead; a zero one means now. The epoch must be the pool's at that
// instant, and not yet over. A later call replaces one that is not yet due, and
// a move to the draw in use does nothing.
func (p *Pool) ReseedTo(epoch, draw uint64, at time.Time) (err error) {
	if draw > maxDraw {
		return fmt.Errorf("draw %d is above the limit of %d", draw, uint64(maxDraw))
	}
	p.change(func(s *state, now int64) {
		if at.IsZero() {
			at = instant(now)
		}
		if at.Sub(instant(now)) > maxNotice {
			err = fmt.Errorf("%s is more than an hour ahead of this clock", at.UTC().Format(time.RFC3339))
			return
		}
		since := now + int64(max(at.Sub(instant(now)), -maxSpan))
		if then := s.settings.schedule.at(max(since, now)).number; then != epoch {
			err = fmt.Errorf("pool %q is in epoch %d at that time, not in epoch %d", p.name, then, epoch)
			return
		}
		p.ordered = &order{epoch: epoch, draw: draw, at: max(since, now), since: since}
		p.publish(*s)
		p.catchUp(now)
	})
	return err
}
