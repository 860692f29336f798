//go:build linux

package e2e

import (
	"fmt"
	"testing"
	"time"
)

// A real process takes no injected clock. But windows and epochs are whole
// periods since 1970, so a test can choose the period to put a boundary where
// it wants one, and the others most of a day away.

// periodEndingIn returns a period of almost 24 hours that ends d from now, to
// within a millisecond, and the exact instant.
func periodEndingIn(d time.Duration) (period time.Duration, end time.Time) {
	target := time.Now().Add(d).UnixNano()
	periods := target/int64(24*time.Hour) + 1
	period = time.Duration(target / periods)
	return period, time.Unix(0, periods*int64(period))
}

// oneWindow returns a stats setting whose open window outlasts any test.
func oneWindow() string {
	period, _ := periodEndingIn(12 * time.Hour)
	return windowOf(period)
}

func windowOf(period time.Duration) string {
	return fmt.Sprintf("stats: {window: %v, risk: 0.05, history: 1000}", period)
}

// withLead runs a scenario that has steps to finish before a boundary. If the
// machine was too slow for that, the scenario returns false without judging
// those steps, and runs again with three times the lead.
func withLead(t *testing.T, lead time.Duration, scenario func(lead time.Duration) (inTime bool)) {
	t.Helper()
	binary(t) // so that the build takes none of the lead
	for ; !scenario(lead); lead *= 3 {
		if t.Failed() || lead > patience {
			t.Fatalf("gave up at a lead of %v", lead)
		}
		t.Logf("a lead of %v was too short for this machine", lead)
	}
}

func sleepUntil(instant time.Time) {
	for time.Now().Before(instant) {
		time.Sleep(time.Until(instant))
	}
}
