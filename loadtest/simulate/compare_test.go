package simulate

import (
	"slices"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
)

func TestCompare_MovesWhatTheChangeImplies(t *testing.T) {
	requests := testkit.Zipf(1, 1000, 500, 0.3)
	type options = balancer.Options
	for _, c := range []struct {
		name         string
		change       func(before, after *options)
		moved, least float64
		reseededBy   []string
	}{
		{"order", func(_, o *options) { slices.Reverse(o.Backends) }, 0, 0, nil},
		{"first backend removed", func(_, o *options) { o.Backends = o.Backends[1:] }, 0.25, 0.25, nil},
		{"backend added", func(_, o *options) { o.Backends = append(o.Backends, balancer.Backend{Name: "a"}) }, 0.2, 0.2, nil},
		{"weight", func(_, o *options) { o.Backends[0].Weight = 3 }, 0.25, 0.25, nil},
		{"modulo", func(before, o *options) {
			before.Placement, o.Placement, o.Backends = balancer.Modulo, balancer.Modulo, o.Backends[:3]
		}, 0.75, 0.25, nil},
		{"family", func(_, o *options) { o.Family = "pairwise" }, 0.75, 0, nil},
		{"secret", func(_, o *options) { o.Secret = []byte("a secret of 20 bytes") }, 0.75, 0, []string{"secret"}},
		{"name", func(_, o *options) { o.Name = "api" }, 0.75, 0, []string{"name"}},
		{"schedule", func(_, o *options) { o.Every = time.Hour }, 0.75, 0, []string{"schedule"}},
		{"schedule respelt", func(before, o *options) { before.Cron, o.Cron = "@daily", "0 0 * * *" }, 0, 0, nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			pools := []Pool{equal(4), equal(4)}
			c.change(&pools[0].Options, &pools[1].Options)
			move := run(t, requests, Options{Pools: pools, Compare: true, Seeds: 50}).Move
			tolerance := min(c.moved, 0.015)
			near(t, "keys moved", move.Keys.Mean, c.moved, tolerance)
			near(t, "requests moved", move.Requests.Mean, c.moved, tolerance)
			near(t, "least", move.Least, c.least, 1e-9)
			if !slices.Equal(move.ReseededBy, c.reseededBy) {
				t.Errorf("reseeded by %q, want %q", move.ReseededBy, c.reseededBy)
			}
		})
	}
}

func TestCompare_WeighsRequestsAndLeavesOutKeyless(t *testing.T) {
	before, after := equal(2), equal(2)
	before.Options.Pins = []balancer.Pin{{Key: "hot", Backend: "b0"}}
	after.Options.Pins = []balancer.Pin{{Key: "hot", Backend: "b1"}}
	requests := slices.Concat(repeated("hot", 90), repeated("cold", 10), repeated("", 100))
	move := run(t, requests, Options{Pools: []Pool{before, after}, Compare: true, Seeds: 5}).Move
	near(t, "keys moved", move.Keys.Mean, 0.5, 1e-9)
	near(t, "requests moved", move.Requests.Mean, 0.9, 1e-9)
}
