package alarm

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestAlarm_RingsOnlyAtTheLatestDeadline(t *testing.T) {
	const never = -1
	for name, tc := range map[string]struct {
		deadlines []time.Duration // 0 clears
		want      time.Duration
	}{
		"once":          {[]time.Duration{5}, 5},
		"moved later":   {[]time.Duration{5, 9}, 9},
		"moved earlier": {[]time.Duration{9, 5}, 5},
		"cleared":       {[]time.Duration{5, 0}, never},
		"set again":     {[]time.Duration{5, 0, 7}, 7},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				defer func(outside time.Time) { origin = outside }(origin)
				origin = time.Now()
				var rang, rings atomic.Int64
				rang.Store(never)
				var a Alarm
				a.Init(func() {
					rang.Store(int64(time.Since(origin) / time.Second))
					rings.Add(1)
				})
				for _, seconds := range tc.deadlines {
					if seconds == 0 {
						a.Set(time.Time{})
					} else {
						a.Set(origin.Add(seconds * time.Second))
					}
				}
				time.Sleep(time.Minute)
				synctest.Wait()
				if got := time.Duration(rang.Load()); got != tc.want || rings.Load() > 1 {
					t.Errorf("rang %d times, last after %d s; want once after %d s", rings.Load(), got, tc.want)
				}
				if got, want := a.Expired(), tc.want != never; got != want {
					t.Errorf("Expired() = %v, want %v", got, want)
				}
				if a.Set(time.Now().Add(time.Second)); a.Expired() {
					t.Error("a new deadline is already expired")
				}
				a.Stop()
			})
		})
	}
}
