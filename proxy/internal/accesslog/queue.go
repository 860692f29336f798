package accesslog

import (
	"log/slog"
	"time"

	"kwise/internal/spool"
	"kwise/proxy/internal/fault"
)

// gatherFor lets lines collect, so that one write takes many.
const gatherFor = 20 * time.Millisecond

// Queue stands between requests and the access log's writer.
type Queue struct {
	spool.Queue
	log        *slog.Logger
	complaints fault.Throttle
}

// NewQueue returns a queue that reports its own troubles to log.
func NewQueue(log *slog.Logger) *Queue {
	q := &Queue{log: log}
	q.Gather, q.Lost = gatherFor, q.complain
	return q
}

func (q *Queue) complain(_ uint64, err error) {
	if err == nil {
		return
	}
	if _, ok := q.complaints.Admit(1); ok {
		q.log.Error("cannot write the access log", "error", err)
	}
}

// Close waits a while for the last lines to be written.
func (q *Queue) Close() {
	if !q.Queue.Close() {
		q.log.Error("the access log is blocked; its last lines are lost")
	}
}
