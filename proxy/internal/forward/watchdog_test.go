package forward

import (
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy/internal/fault"
)

// clientInLine last had bytes taken at a fixed time.
type clientInLine struct {
	Client
	taken time.Time
}

func (c clientInLine) LastTaken() time.Time { return c.taken }
func (clientInLine) StopReading()           {}
func (clientInLine) AllowWriting(time.Time) {}

func TestWatchdog_CountsProgressWithinOnePiece(t *testing.T) {
	for ago, want := range map[time.Duration]fault.Reason{time.Minute: fault.None, 2 * time.Hour: fault.BodyTimeout} {
		watch := new(watchdog)
		watch.client = clientInLine{taken: time.Now().Add(-ago)}
		watch.alarm.Init(func() {})
		watch.begin()
		watch.responding(time.Now().Add(-3*time.Hour), time.Hour)
		testkit.Eventually(t, "the alarm", watch.alarm.Expired)
		watch.ring()
		if got := watch.fault().Reason; got != want {
			t.Errorf("with bytes taken %v ago, got %q, want %q", ago, got, want)
		}
		watch.alarm.Stop()
	}
}
