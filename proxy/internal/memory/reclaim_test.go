package memory

import (
	"fmt"
	"testing"
	"time"

	"kwise/internal/testkit"
)

// client is a connection whose requests do not unwind, so that a sweep has to allow for
// the bytes that are on their way back.
type client struct {
	holders []*Holder
	ended   int
}

func (c *client) Shed(choose func(*Holder) bool) {
	for _, h := range c.holders {
		if choose(h) {
			c.ended++
		}
	}
}

type state int

const (
	stalled state = iota
	moving
	quiet
)

// requests stands for a client with n requests of 10 bytes each.
type requests struct {
	n int
	state
}

func TestSweep(t *testing.T) {
	for name, c := range map[string]struct {
		clients []requests
		want    string // requests ended, for each client
	}{
		"nothing ends under three quarters":          {[]requests{{59, stalled}}, "[0]"},
		"the largest goes first, and only enough":    {[]requests{{10, stalled}, {35, stalled}, {20, stalled}}, "[0 15 0]"},
		"stalled ones go before a larger that moves": {[]requests{{40, moving}, {30, stalled}}, "[0 20]"},
		"an equal share is safe":                     {[]requests{{60, quiet}, {10, stalled}}, "[0 0]"},
		"those that move stay within the limit":      {[]requests{{50, moving}, {29, quiet}}, "[0 0]"},
		"over the limit, stalled ones go first":      {[]requests{{45, moving}, {40, stalled}}, "[0 35]"},
		"and then any":                               {[]requests{{60, quiet}, {25, moving}}, "[15 0]"},
	} {
		t.Run(name, func(t *testing.T) {
			b := NewBudget()
			b.SetLimit(800)
			var clients []Client
			var movers []*Holder
			for _, r := range c.clients {
				account, each := &Account{Budget: b}, new(client)
				clients = append(clients, each)
				for range r.n {
					h := new(Holder)
					h.Bind(account)
					each.holders = append(each.holders, h)
					if r.state == quiet {
						h.AddOverhead(10)
					} else {
						h.AddBuffered(10)
					}
					if r.state == moving {
						movers = append(movers, h)
					}
				}
			}
			b.round.Add(stalledRounds)
			for _, h := range movers {
				h.Moved()
			}
			b.sweep(clients)
			b.sweep(clients)
			var ended []int
			for _, each := range clients {
				ended = append(ended, each.(*client).ended)
			}
			if got := fmt.Sprint(ended); got != c.want {
				t.Errorf("ended %s, want %s", got, c.want)
			}
		})
	}
}

func TestReclaim_WakesForALowerLimit(t *testing.T) {
	b, h := NewBudget(), new(Holder)
	b.SetLimit(8000)
	h.Bind(&Account{Budget: b})
	h.AddBuffered(700)
	go b.Reclaim(t.Context(), func() []Client { return []Client{&client{holders: []*Holder{h}}} })
	b.SetLimit(800)
	testkit.Eventually(t, "the holder to stall and be ended", func() bool { return b.Read().Ended == 1 })
	if rounds := b.round.Load(); rounds < stalledRounds {
		t.Errorf("it was ended after %d rounds", rounds)
	}
}

func TestBudget_StaysTightForAWhileAfterASweep(t *testing.T) {
	b, h := NewBudget(), new(Holder)
	b.SetLimit(800)
	h.Bind(&Account{Budget: b})
	h.AddOverhead(900)
	b.sweep([]Client{&client{holders: []*Holder{h}}})
	h.AddOverhead(-400)
	swept := *b.endedAt.Load()
	for shift, want := range map[time.Duration]Pressure{time.Hour: Tight, -aftermath: Busy} {
		b.endedAt.Store(new(swept.Add(shift)))
		if got := b.RecentPressure(); got != want {
			t.Errorf("with the sweep moved by %v, got %d, want %d", shift, got, want)
		}
	}
}

func TestBudget_SurgesUntilTimeHasCaughtUp(t *testing.T) {
	b := NewBudget()
	b.SetLimit(8 << 20)
	b.add(1 << 20)
	if b.Surging() {
		t.Error("what was there at the first look is a surge")
	}
	b.add(100 << 20)
	if !b.Surging() {
		t.Error("a jump is no surge")
	}
	b.add(-97 << 20)
	b.settledAt = b.settledAt.Add(-3 * time.Second)
	if b.Surging() {
		t.Error("three eighths in three seconds are a surge")
	}
}
