package admin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"kwise/balancer"
)

const (
	// confirmPeriod is the time between looks at a fleet that is about to move.
	confirmPeriod = 200 * time.Millisecond

	// longestRollover ago, a reseed would be complete under any configuration.
	longestRollover = 24 * time.Hour
)

// Move is the outcome of moving a fleet to one draw.
type Move struct {
	Pool string    `json:"pool"`
	Draw uint64    `json:"draw"`
	At   time.Time `json:"at"` // from which the draw, and its rollover, count

	// Replicas is what each replica said last. It is empty if the move was
	// given up before any of them was told of it.
	Replicas []ReplicaSeed `json:"replicas"`
}

// ReplicaSeed has a replica's seed, or else why it is not known.
type ReplicaSeed struct {
	Address string         `json:"address"`
	Seed    *balancer.Seed `json:"seed,omitempty"`
	Error   string         `json:"error,omitempty"`
}

// Reseed moves every replica to a new draw, at an instant that is delay ahead of
// their clocks, and returns once they all report it. If one does not take the
// order in time, the order is withdrawn from the others before it falls due.
// Each request may take as long as timeout.
func (f Fleet) Reseed(ctx context.Context, pool string, delay, timeout time.Duration) (Move, error) {
	m, err := f.newMover(ctx, pool, timeout)
	if err != nil {
		return Move{}, untouched(err)
	}
	m.Draw++
	for _, r := range m.before {
		if at := r.value.time.Add(time.Since(r.received) + delay); at.After(m.At) {
			m.At = at
		}
	}
	for i, r := range m.before {
		if next := r.value.Seed.NextReseed; !next.IsZero() && !next.After(m.At) {
			return Move{}, untouched(fmt.Errorf("%s is due to reseed in %v; try again after that",
				f[i].address, next.Sub(r.value.time).Round(time.Millisecond)))
		}
	}

	// A third of the delay is kept back for withdrawing the order.
	due := time.After(delay)
	if err := m.order(ctx, min(timeout, delay*2/3)); err != nil {
		return m.withdraw(ctx, err)
	}
	select {
	case <-due:
	case <-ctx.Done():
		return m.withdraw(ctx, errors.New("interrupted"))
	}
	return m.confirm(ctx)
}

// Align moves the replicas that are behind, as a restarted one is, to the highest
// draw in the fleet. Those that have it are not disturbed.
func (f Fleet) Align(ctx context.Context, pool string, timeout time.Duration) (Move, error) {
	m, err := f.newMover(ctx, pool, timeout)
	if err != nil {
		return Move{}, untouched(err)
	}
	if m.At, err = m.drawnAt(ctx); err != nil {
		return Move{}, untouched(err)
	}
	if err := m.order(ctx, timeout); err != nil {
		m.look(ctx)
		return m.Move, fmt.Errorf("%w\nThe others are at draw %d. Run this again once every replica answers", err, m.Draw)
	}
	return m.confirm(ctx)
}

func untouched(err error) error { return fmt.Errorf("%w\nNo replica was changed", err) }

// mover carries out a Move.
type mover struct {
	Move
	fleet   Fleet
	timeout time.Duration
	epoch   uint64
	before  []reply[poolState]
}

// poolState is a pool's report, with what a move needs to know of its process.
type poolState struct {
	balancer.Report
	name, instance string
	time           time.Time
}

// newMover checks that the replicas can be brought to one seed, and starts from
// their highest draw.
func (f Fleet) newMover(ctx context.Context, pool string, timeout time.Duration) (*mover, error) {
	m := &mover{Move: Move{Pool: pool}, fleet: f, timeout: timeout}
	m.before = m.survey(ctx, "0")
	if err := failures(m.before); err != nil {
		return nil, err
	}
	if err := distinct(f, func(i int) string { return m.before[i].value.instance }); err != nil {
		return nil, err
	}
	first := m.before[0].value
	m.Pool, m.epoch = first.name, first.Seed.Epoch
	byDraw := map[uint64]int{}
	for i, r := range m.before {
		seed := r.value.Seed
		if seed.Epoch != m.epoch {
			return nil, fmt.Errorf("%s is in epoch %d and %s in epoch %d: their clocks or schedules differ, or a scheduled reseed has just passed",
				f[0].address, m.epoch, f[i].address, seed.Epoch)
		}
		if j, ok := byDraw[seed.Draw]; ok && m.before[j].value.Seed.Fingerprint != seed.Fingerprint {
			return nil, fmt.Errorf("%s and %s %s", f[j].address, f[i].address, neverAgree)
		}
		byDraw[seed.Draw], m.Draw = i, max(m.Draw, seed.Draw)
	}
	return m, nil
}

const neverAgree = "differ in secret, pool name or hash settings, so no draw can make them agree"

// survey reads the pool from every replica, with that many closed windows.
func (m *mover) survey(ctx context.Context, history string) []reply[poolState] {
	ctx, cancel := context.WithTimeout(ctx, m.timeout)
	defer cancel()
	return askAll(m.fleet, func(_ int, c *Client) (poolState, error) {
		s, err := call[Stats](ctx, c, http.MethodGet, "stats", url.Values{"pool": {m.Pool}, "history": {history}})
		if err != nil {
			return poolState{}, err
		}
		names := slices.Sorted(maps.Keys(s.Pools))
		if len(names) != 1 {
			return poolState{}, fmt.Errorf("%s: %w", c.address, whichPool(names))
		}
		return poolState{Report: s.Pools[names[0]], name: names[0], instance: s.Instance, time: s.Time}, nil
	})
}

// drawnAt returns an instant from which a replica's rollover to the fleet's
// draw stands where the fleet's does.
func (m *mover) drawnAt(ctx context.Context) (time.Time, error) {
	rolling := slices.ContainsFunc(m.before, func(r reply[poolState]) bool {
		return r.value.Seed.Draw == m.Draw && r.value.Seed.Rollover < 1
	})
	if !rolling || m.Draw == 0 {
		return m.before[0].value.time.Add(-2 * longestRollover), nil
	}

	// The reseed cut a window. A replica that joined late cut its own later.
	var cuts []time.Time
	for _, r := range m.survey(ctx, "1000") {
		for _, w := range slices.Backward(r.value.History) {
			if r.value.Seed.Draw == m.Draw && (w.Epoch != m.epoch || w.Draw != m.Draw) {
				cuts = append(cuts, w.End)
				break
			}
		}
	}
	if len(cuts) == 0 {
		return time.Time{}, errors.New("a rollover is under way that began before the replicas' history; try again when it has ended")
	}
	return slices.MinFunc(cuts, time.Time.Compare), nil
}

func (m *mover) order(ctx context.Context, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return failures(askAll(m.fleet, func(_ int, c *Client) (Reseeded, error) {
		return c.reseedTo(ctx, m.Pool, m.epoch, m.Draw, m.At)
	}))
}

// withdraw replaces the order with one for the draw that each replica had. It goes
// to all of them, since one that gave no answer may still have taken the order.
func (m *mover) withdraw(ctx context.Context, cause error) (Move, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), m.timeout)
	defer cancel()
	replies := askAll(m.fleet, func(i int, c *Client) (Reseeded, error) {
		was := m.before[i].value
		return c.reseedTo(ctx, m.Pool, m.epoch, was.Seed.Draw, was.time)
	})
	var unsure []string
	for i, r := range replies {
		m.note(i, r.value.Seed, r.err)
		if r.err != nil {
			unsure = append(unsure, m.fleet[i].address)
		}
	}
	if len(unsure) > 0 {
		return m.Move, fmt.Errorf("%w\nThe reseed was called off, but %s did not confirm that, and may go to draw %d alone. "+
			`The others keep their draw. Once all answer, run "kwise reseed" again`, cause, list(unsure), m.Draw)
	}
	return m.Move, fmt.Errorf("%w\nThe reseed was called off, and every replica keeps its draw", cause)
}

// confirm waits for every replica to report the draw, which one with a slow
// clock does late.
func (m *mover) confirm(ctx context.Context) (Move, error) {
	for deadline := time.Now().Add(m.timeout); ; time.Sleep(confirmPeriod) {
		m.look(ctx)
		var pending []string
		seeds := map[string]bool{}
		for _, r := range m.Replicas {
			switch {
			case r.Seed != nil && r.Seed.Epoch > m.epoch: // the schedule has overtaken the move
			case r.Seed != nil && r.Seed.Draw == m.Draw:
				seeds[r.Seed.Fingerprint] = true
			default:
				pending = append(pending, r.Address)
			}
		}
		switch {
		case len(seeds) > 1:
			return m.Move, fmt.Errorf("the replicas are at draw %d, but they %s", m.Draw, neverAgree)
		case len(pending) == 0:
			return m.Move, nil
		case ctx.Err() != nil || time.Now().After(deadline):
			return m.Move, fmt.Errorf("every replica took the order, but %s did not then report draw %d, so the fleet may be split.\n"+
				`One with a slow clock will follow by itself. One that restarted has forgotten the order: run "kwise reseed --align" with the same addresses`,
				list(pending), m.Draw)
		}
	}
}

// look records the seed that each replica has now.
func (m *mover) look(ctx context.Context) {
	for i, r := range m.survey(ctx, "0") {
		m.note(i, r.value.Seed, r.err)
	}
}

func (m *mover) note(i int, seed balancer.Seed, err error) {
	if m.Replicas == nil {
		m.Replicas = make([]ReplicaSeed, len(m.fleet))
	}
	m.Replicas[i] = ReplicaSeed{Address: m.fleet[i].address, Seed: &seed}
	if err != nil {
		m.Replicas[i].Seed, m.Replicas[i].Error = nil, reason(err)
	}
}
