package upstream

import "sync/atomic"

const (
	// retryBurst is how many retries a pool can save up, and starts with.
	retryBurst = 100
	// retryCost is one retry in the budget's units.
	retryCost = 1 << 20
)

// retryBudget keeps retries from multiplying the load on a failing pool. It
// counts what is owed, so that requests do not write to it while that is nothing.
type retryBudget struct{ owed atomic.Int64 }

// earn credits a request with this share of a retry.
func (b *retryBudget) earn(share float64) {
	for {
		owed := b.owed.Load()
		if owed == 0 || b.owed.CompareAndSwap(owed, max(owed-int64(share*retryCost), 0)) {
			return
		}
	}
}

func (b *retryBudget) spend() bool {
	for {
		owed := b.owed.Load()
		if owed+retryCost > retryBurst*retryCost {
			return false
		}
		if b.owed.CompareAndSwap(owed, owed+retryCost) {
			return true
		}
	}
}
