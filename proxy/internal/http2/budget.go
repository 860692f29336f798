package http2

import (
	"time"

	h2 "golang.org/x/net/http2"
)

// expense is a kind of frame that costs us work and moves no message forward.
type expense uint8

const (
	resets expense = iota // sent by the peer, or caused by it
	pings
	settings
	windowUpdates
	idleFrames // empty, unknown, PRIORITY, or for a stream that has ended
	largeHeads
	expenses
)

// allowances gives each budget's start, which is also the most that waiting saves
// up, and what a second adds to it.
var allowances = [expenses]struct {
	burst, perSecond int
	excess           string
}{
	resets:        {1000, 5000, "too many resets"}, // all of a client's streams, every 50 ms
	pings:         {1000, 100, "too many PING frames"},
	settings:      {100, 100, "too many SETTINGS frames"},
	windowUpdates: {1000, 5000, "too many WINDOW_UPDATE frames"},
	idleFrames:    {1000, 1000, "too many frames without effect"},
	largeHeads:    {100, 20, "too many heads over the limit"},
}

const (
	// maxEarned bounds what useful work adds to a budget.
	maxEarned = 1 << 16

	// maxPauses in a row make a flood. A peer that waits for our answers, or whose burst
	// is over, lets us catch up with its frames in between.
	maxPauses = 20
)

// budgets slows a peer that provokes more than time and useful work pay for, and ends
// its connection if it does not let up.
type budgets struct {
	spent     [expenses]int // less what was earned
	settled   [expenses]time.Duration
	overdrawn bool // reading has to pause
	arrears        // the read job's own
}

// arrears is what has happened since we last ran out of input.
type arrears struct {
	behind [expenses]bool // the budget has run out
	pauses int
}

// started is the origin of budgets.settled.
var started = time.Now()

func (b *budgets) earn(e expense, n int) { b.spent[e] = max(b.spent[e]-n, -maxEarned) }

func (b *budgets) spend(e expense) error {
	allowed := &allowances[e]
	if b.spent[e]++; b.spent[e] == 1 {
		b.settled[e] = time.Since(started)
	}
	if b.spent[e] <= allowed.burst {
		return nil
	}
	now, interval := time.Since(started), time.Second/time.Duration(allowed.perSecond)
	// The time that we take over a backlog pays nothing, or a flood would pay for
	// itself on a slow machine.
	if !b.behind[e] {
		b.behind[e] = true
		if paid := int(min((now-b.settled[e])/interval, time.Duration(b.spent[e]))); paid > 0 {
			b.spent[e], b.settled[e] = b.spent[e]-paid, now
			return nil
		}
	}
	if b.pauses++; b.pauses > maxPauses {
		return violation{h2.ErrCodeEnhanceYourCalm, allowed.excess}
	}
	b.spent[e] -= int(pauseTime / interval)
	b.settled[e], b.overdrawn = now+pauseTime, true
	return nil
}

// caughtUp notes that all of the peer's frames have been read.
func (b *budgets) caughtUp() { b.arrears = arrears{} }

// sentHead pays for what ordinary peers answer a head with.
func (b *budgets) sentHead() {
	b.earn(resets, 1)
	b.earn(pings, 1)
	b.earn(windowUpdates, 2)
	b.earn(idleFrames, 4)
}

// sentData does the same for n bytes. A sliver that the peer's window has cut off
// earns nothing, or the peer could keep us busy for ever, a byte at a time.
func (b *budgets) sentData(n int, cut bool) {
	const sliver, smallRead = 16, 512
	if !cut || n >= sliver {
		b.earn(pings, 1) // gRPC measures the link with them
		b.earn(windowUpdates, 2+n/smallRead)
	}
}
