package alarm

import (
	"context"
	"time"
)

// Repeat does work after first, and then with pauses of interval, until ctx ends.
func Repeat(ctx context.Context, first, interval time.Duration, work func()) {
	timer := time.NewTimer(first)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
			work()
			timer.Reset(interval)
		case <-ctx.Done():
			return
		}
	}
}
