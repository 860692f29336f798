package http2

import (
	"testing"
	"time"
)

func spendAll(b *budgets, e expense) (n int) {
	for n < 1<<20 && b.spend(e) == nil {
		n++
	}
	return n
}

func TestBudgets_ArePaidByTimeAndByUsefulWork(t *testing.T) {
	var b budgets
	for e := range expenses {
		if got, want := spendAll(&b, e), allowances[e].burst; got < want || got > 2*want {
			t.Errorf("%s: after %d, want %d", allowances[e].excess, got, want)
		}
		b.settled[e] -= 24 * time.Hour
		if got, want := spendAll(&b, e), allowances[e].burst; got < want || got > 3*want {
			t.Errorf("%s: a quiet day pays for %d, want about %d", allowances[e].excess, got, want)
		}
	}

	// A client that reports every kibibyte twice, but only after a window of 16 MiB.
	b = budgets{}
	for range 1024 {
		b.sentData(maxFrameSize, true)
	}
	if got := spendAll(&b, windowUpdates); got < 2*16*1024 {
		t.Errorf("16 MiB pay for %d window updates", got)
	}

	b = budgets{}
	for range 10_000 {
		b.sentData(1, true)
	}
	if got := spendAll(&b, windowUpdates); got > 2*allowances[windowUpdates].burst {
		t.Errorf("slivers pay for %d window updates", got)
	}
}
