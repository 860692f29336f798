package stats

import (
	"math"
	"slices"
)

// Activity is what a Recorder counted between two calls of News.
type Activity struct {
	Requests, Keyless uint64 // Requests includes those that bypassed the hash

	// Backends is in the order of the Recorder's, or nil if no attempt ended.
	Backends []Endings
}

// Endings describes some attempts by sums, which add up over time.
type Endings struct {
	// Of the Failed ones, Unanswered had no response. Abandoned had none either,
	// through no fault of the backend.
	Attempts, Failed, Unanswered, Abandoned uint64

	// Timed counts the attempts that have a latency. Logs adds up the natural
	// logarithms of those in seconds, and LogSquares their squares.
	Timed            uint64
	Logs, LogSquares float64
}

// Add adds other to e.
func (e *Endings) Add(other Endings) {
	e.Attempts, e.Failed = e.Attempts+other.Attempts, e.Failed+other.Failed
	e.Unanswered, e.Abandoned = e.Unanswered+other.Unanswered, e.Abandoned+other.Abandoned
	e.Timed, e.Logs, e.LogSquares = e.Timed+other.Timed, e.Logs+other.Logs, e.LogSquares+other.LogSquares
}

// News returns what was counted since its last call. It reads no sketch, so it is
// cheap enough to call every second. After Close it gives what was left.
func (r *Recorder) News() Activity {
	r.reading.Lock()
	defer r.reading.Unlock()
	r.flushAll(false)
	var all Activity
	for i := range r.lanes {
		l := &r.lanes[i]
		l.mu.Lock()
		all.Requests, all.Keyless = all.Requests+l.news.Requests, all.Keyless+l.news.Keyless
		l.news.Requests, l.news.Keyless = 0, 0
		if slices.ContainsFunc(l.news.Backends, func(e Endings) bool { return e.Attempts > 0 }) {
			if all.Backends == nil {
				all.Backends = make([]Endings, len(l.news.Backends))
			}
			for j, e := range l.news.Backends {
				all.Backends[j].Add(e)
			}
			clear(l.news.Backends)
		}
		l.mu.Unlock()
	}
	return all
}

func (e *Endings) count(end *ending) {
	e.Attempts++
	if end.failed {
		if e.Failed++; end.class == 0 {
			e.Unanswered++
		}
	} else if end.class == 0 {
		e.Abandoned++
	}
	if end.bucket < latencyBuckets {
		log := bucketLogs[end.bucket]
		e.Timed, e.Logs, e.LogSquares = e.Timed+1, e.Logs+log, e.LogSquares+log*log
	}
}

var bucketLogs = func() (logs [latencyBuckets]float64) {
	for i := range logs {
		logs[i] = math.Log(latencyAt(float64(i) + 0.5))
	}
	return logs
}()
