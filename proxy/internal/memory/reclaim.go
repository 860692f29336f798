package memory

import (
	"cmp"
	"context"
	"slices"
	"time"
)

const (
	// roundTime is how often Reclaim looks at a budget that is tight.
	roundTime = 100 * time.Millisecond

	// restTime is the least time between two looks.
	restTime = 5 * time.Millisecond

	// aftermath is how long RecentPressure remembers the end of a request.
	aftermath = 2 * time.Second

	// stalledRounds without progress make a Holder stalled.
	stalledRounds = int64(time.Second / roundTime)
)

// Client is a connection whose requests can be ended.
type Client interface {
	// Shed calls choose with each of the connection's Holders, and ends those for
	// which it reports true. It does not wait for their end.
	Shed(choose func(*Holder) bool)
}

// passes are the steps of a sweep, from the mildest. Each runs while the pressure is
// at its level, and ends the Holders whose buffered bytes have waited for so many rounds.
var passes = []struct {
	level  Pressure
	rounds int64
	moving bool // it ends the other Holders too
}{
	{level: Tight, rounds: stalledRounds},
	{level: Over, rounds: 2},
	{level: Over, moving: true},
}

// Reclaim ends requests whenever the budget calls for that, until ctx ends. It costs
// nothing until the budget is tight.
func (b *Budget) Reclaim(ctx context.Context, clients func() []Client) {
	var nextRound <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-b.wake:
		case <-nextRound:
			nextRound = nil
			b.round.Add(1)
		}
		if b.Pressure() < Tight {
			continue
		}
		if nextRound == nil {
			nextRound = time.After(roundTime)
		}
		began := time.Now()
		b.sweep(clients())
		time.Sleep(max(restTime, min(time.Since(began), roundTime)))
	}
}

// sweep ends the requests of the connections that hold most, until enough is on its
// way back. A connection within an equal share of that goal is left alone.
func (b *Budget) sweep(clients []Client) {
	round := b.round.Load()
	for _, pass := range passes {
		chosen := func(h *Holder) bool {
			return !h.ended && h.held() > 0 && (pass.moving || h.buffered.Load() > 0 && round-h.moved.Load() >= pass.rounds)
		}
		if b.Pressure() < pass.level {
			return
		}
		ranked, staying, holding := rank(clients, chosen)
		if b.pressureAt(staying) < pass.level {
			continue
		}
		goal := b.threshold(pass.level) - b.limit.Load()/8
		for _, c := range ranked {
			if staying <= goal {
				break
			}
			if c.total <= goal/holding {
				continue
			}
			b.endedAt.Store(new(time.Now()))
			c.Shed(func(h *Holder) bool {
				if staying <= goal || !chosen(h) {
					return false
				}
				staying -= h.held()
				h.ended = true
				b.ended.Add(1)
				return true
			})
		}
	}
}

// candidate is a Client with the bytes that it holds, in all and in chosen Holders.
type candidate struct {
	Client
	total, chosen int64
}

// rank returns the clients that have chosen Holders, the largest first. It also returns
// the bytes of all Holders that have not been ended, and how many clients those have.
func rank(clients []Client, chosen func(*Holder) bool) (ranked []candidate, staying, holding int64) {
	var c candidate
	count := func(h *Holder) bool {
		if !h.ended {
			c.total += h.held()
		}
		if chosen(h) {
			c.chosen += h.held()
		}
		return false
	}
	for _, client := range clients {
		c = candidate{Client: client}
		client.Shed(count)
		if c.total > 0 {
			staying += c.total
			holding++
		}
		if c.chosen > 0 {
			ranked = append(ranked, c)
		}
	}
	slices.SortFunc(ranked, func(x, y candidate) int { return cmp.Compare(y.chosen, x.chosen) })
	return ranked, staying, max(holding, 1)
}
