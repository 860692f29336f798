//go:build !portable

package sock

import (
	"runtime"
	"testing"
)

func TestLingering_LeavesTheRuntimeItsTurns(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	const waits = 100_000
	count := func(lost bool) (lingers int) {
		var l lingering
		for range waits {
			if l.next() {
				if lingers++; lost {
					l.failed()
				}
			}
		}
		return lingers
	}
	if n := count(false); n < waits*9/10 || n > waits-waits/(maxLingers+1) {
		t.Errorf("with close events, %d of %d waits linger", n, waits)
	}
	if n := count(true); n == 0 || n > waits/500 {
		t.Errorf("with rare events, %d of %d waits linger", n, waits)
	}
	dialing.Add(1)
	if n := count(false); n > 0 {
		t.Errorf("during a dial, %d waits linger", n)
	}
	dialing.Add(-1)
	runtime.GOMAXPROCS(2)
	if n := count(false); n > 0 {
		t.Errorf("on two cores, %d waits linger", n)
	}
}
