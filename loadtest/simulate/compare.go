package simulate

import (
	"bytes"
	"context"
	"slices"
	"time"

	"kwise/balancer"
	"kwise/stats"
)

// comparison is two pools under the same draws.
type comparison struct {
	traffic       *Traffic
	before, after *balancer.Mapping
	renumber      []int   // a backend's index after, by its index before; −1 if it is gone
	least         float64 // see Move.Least
	moves         []move  // by draw
}

type move struct{ keys, requests uint64 }

// reseedCauses lists the differences that give two pools unrelated seeds.
func reseedCauses(before, after balancer.Options) []string {
	causes := []string{}
	if !bytes.Equal(before.Secret, after.Secret) {
		causes = append(causes, "secret")
	}
	if before.Name != after.Name {
		causes = append(causes, "name")
	}
	if !slices.Equal(epochsOf(before), epochsOf(after)) {
		causes = append(causes, "schedule")
	}
	return causes
}

// epochsOf samples a pool's epoch, which is part of its seed, across a year. Two
// spellings of one schedule agree, and an invalid schedule gives nothing.
func epochsOf(o balancer.Options) (epochs []uint64) {
	now := time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)
	pool, err := balancer.New(balancer.Options{
		Secret: make([]byte, 16), Every: o.Every, Cron: o.Cron, Now: func() time.Time { return now },
	})
	if err != nil {
		return nil
	}
	for range 64 {
		now = now.Add(139*time.Hour + 7*time.Minute) // prime to weeks, days and hours
		epochs = append(epochs, pool.Explain(nil).Epoch)
	}
	return epochs
}

func newComparison(traffic *Traffic, before, after *balancer.Mapping, seeds int) *comparison {
	c := &comparison{traffic: traffic, before: before, after: after, moves: make([]move, seeds)}
	remaining := after.Backends()
	for _, old := range before.Backends() {
		i := slices.IndexFunc(remaining, func(b stats.Backend) bool { return b.Name == old.Name })
		c.renumber = append(c.renumber, i)
		if i >= 0 {
			old.Share -= remaining[i].Share
		}
		c.least += max(old.Share, 0)
	}
	return c
}

func (c *comparison) try(ctx context.Context, draw int) bool {
	before, after := c.before.WithSeed(0, uint64(draw)), c.after.WithSeed(0, uint64(draw))
	var m move
	finished := c.traffic.each(ctx, func(key []byte, count uint64) {
		from, _ := before.Home(key)
		if to, _ := after.Home(key); c.renumber[from] != to {
			m.keys++
			m.requests += count
		}
	})
	c.moves[draw] = m
	return finished
}

func (c *comparison) result(seeds int, causes []string) *Move {
	keys, requests := float64(max(len(c.traffic.keys), 1)), float64(max(c.traffic.requests-c.traffic.keyless, 1))
	return &Move{
		Keys:       sampleOf(c.moves[:seeds], func(m move) float64 { return float64(m.keys) / keys }).spread(),
		Requests:   sampleOf(c.moves[:seeds], func(m move) float64 { return float64(m.requests) / requests }).spread(),
		Least:      c.least,
		ReseededBy: causes,
	}
}
