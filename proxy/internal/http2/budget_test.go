package http2

import (
	"testing"
	"time"
)

// spendAll returns how many frames pass before the first pause.
func spendAll(b *budgets, e expense) (n int) {
	b.caughtUp()
	for b.overdrawn = false; n < 1<<20 && b.spend(e) == nil && !b.overdrawn; {
		n++
	}
	return n
}

// A test that is held up adds at most one more burst to each figure.
func TestBudgets_ArePaidByTimeAndByUsefulWork(t *testing.T) {
	var b budgets
	for e := range expenses {
		burst := allowances[e].burst
		if got := spendAll(&b, e); got < burst || got > 2*burst+1 {
			t.Errorf("%s: after %d, want %d", allowances[e].excess, got, burst)
		}
		b.settled[e] -= 24 * time.Hour
		if got := spendAll(&b, e); got < burst || got > 3*burst {
			t.Errorf("%s: a quiet day pays for %d, want about %d", allowances[e].excess, got, burst)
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
	if got := spendAll(&b, windowUpdates); got > 2*allowances[windowUpdates].burst+1 {
		t.Errorf("slivers pay for %d window updates", got)
	}
}

func TestBudgets_EndOnlyAPeerThatNeverLetsUp(t *testing.T) {
	for e := range expenses {
		var flood, steady budgets
		pauses := 0
		for n := 0; flood.spend(e) == nil; n++ {
			if n > 1<<20 {
				t.Fatalf("%s: the flood goes on", allowances[e].excess)
			}
			if flood.overdrawn {
				flood.overdrawn = false
				pauses++
			}
		}
		if pauses != maxPauses {
			t.Errorf("%s: ended after %d pauses", allowances[e].excess, pauses)
		}

		for n := range 100_000 {
			if err := steady.spend(e); err != nil {
				t.Fatalf("a peer that waits for our answers got %v after %d frames", err, n)
			}
			if n%10 == 0 {
				steady.caughtUp()
			}
		}
	}
}
