//go:build !portable

package sock

import "runtime"

// Sleeping in the runtime costs three epoll calls for an event, and two trips through
// the scheduler. So while events follow each other closely, a poller that has the only
// core waits for the next in its own epoll set. The runtime takes that for work, and
// runs nothing else meanwhile, hence the limits.
const (
	// lingerMillis is a goroutine's turn. A shorter wait is the processor's next timer,
	// and setting that costs all that is saved.
	lingerMillis = 10

	// maxLingers in a row are followed by a sleep, in which the runtime looks at the
	// sockets that are its own.
	maxLingers = 32

	// A wait that no event ends is a loss. Each doubles the number of sleeps before
	// the next, up to maxPause; maxLingers that succeed halve it.
	maxPause = 1024
)

// lingering decides how a poller waits.
type lingering struct {
	streak, pause, paused int
}

// next reports whether the next wait is to be in the poller's own epoll set.
func (l *lingering) next() bool {
	switch {
	case l.paused > 0:
		l.paused--
		return false
	case l.streak == maxLingers:
		l.streak, l.pause = 0, l.pause/2
		return false
	case dialing.Load() > 0 || l.streak == 0 && runtime.GOMAXPROCS(0) > 1:
		return false
	}
	l.streak++
	return true
}

func (l *lingering) failed() {
	l.streak, l.pause = 0, min(2*l.pause+1, maxPause)
	l.paused = l.pause
}
