package fault

import (
	"sync"
	"time"
)

// Throttle admits a number of events each second.
type Throttle struct {
	mu                 sync.Mutex
	second             int64
	admitted, withheld int
}

// Admit reports whether an event may pass, and if so how many were withheld
// since the last one that did.
func (t *Throttle) Admit(perSecond int) (withheld int, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if second := time.Now().Unix(); second != t.second {
		t.second, t.admitted = second, 0
	}
	if t.admitted == perSecond {
		t.withheld++
		return 0, false
	}
	t.admitted++
	withheld, t.withheld = t.withheld, 0
	return withheld, true
}
