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
	resets:        {1000, 100, "too many resets"},
	pings:         {1000, 10, "too many PING frames"},
	settings:      {100, 10, "too many SETTINGS frames"},
	windowUpdates: {1000, 100, "too many WINDOW_UPDATE frames"},
	idleFrames:    {1000, 100, "too many frames without effect"},
	largeHeads:    {100, 1, "too many heads over the limit"},
}

// rapidReset is the age under which a client pays for resetting a stream. Older ones
// are calls that it has given up on, and the limit on streams bounds their rate.
const rapidReset = 50 * time.Millisecond

// maxEarned bounds what useful work adds to a budget.
const maxEarned = 1 << 16

// budgets ends a connection whose peer provokes more than time and useful work pay for.
type budgets struct {
	spent   [expenses]int // less what was earned
	settled [expenses]time.Duration
}

// started is the origin of budgets.settled and Stream.opened.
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
	seconds := (time.Since(started) - b.settled[e]) / time.Second
	b.settled[e] += seconds * time.Second
	if b.spent[e] = max(b.spent[e]-int(seconds)*allowed.perSecond, 0); b.spent[e] <= allowed.burst {
		return nil
	}
	return violation{h2.ErrCodeEnhanceYourCalm, allowed.excess}
}

// sentHead pays for what ordinary peers answer a head with.
func (b *budgets) sentHead() {
	b.earn(resets, 1)
	b.earn(pings, 1)
	b.earn(windowUpdates, 2)
	b.earn(idleFrames, 4)
}

// sentData does the same for n bytes. A sliver that the peer's window has cut off
// earns nothing, or the peer could have us send for ever, a byte at a time.
func (b *budgets) sentData(n int, cut bool) {
	const sliver = 512
	if !cut || n >= sliver {
		b.earn(pings, 1) // gRPC measures the link with them
		b.earn(windowUpdates, 2+n/sliver)
	}
}
