package accesslog

import (
	"bytes"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/fault"
)

const (
	// maxQueuedBytes bounds the lines that wait for a slow writer.
	maxQueuedBytes = 4 << 20

	// gatherFor lets lines collect, so that one write takes many.
	gatherFor = 20 * time.Millisecond

	// finalWrite is how long a shutdown waits for the last lines.
	finalWrite = 2 * time.Second
)

// Queue stands between requests and the access log's writer. It runs a
// goroutine only while it has work.
type Queue struct {
	log        *slog.Logger
	dropped    atomic.Uint64
	complaints fault.Throttle

	mu      sync.Mutex
	lines   []byte
	out     io.Writer     // nil until there has been a log
	file    *os.File      // out, if it is ours to close
	retired []*os.File    // to close between writes
	writing chan struct{} // closed when the goroutine ends; nil if none runs
}

// NewQueue returns a queue that reports its own troubles to log.
func NewQueue(log *slog.Logger) *Queue { return &Queue{log: log} }

// Dropped returns the number of lines that were lost.
func (q *Queue) Dropped() uint64 { return q.dropped.Load() }

// Redirect sends lines to file or, if that is nil, to w. With neither, the lines
// of requests still in flight go where the earlier ones went.
func (q *Queue) Redirect(file *os.File, w io.Writer) {
	if file != nil {
		w = file
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if w != nil {
		q.retire()
		q.out, q.file = w, file
	}
}

func (q *Queue) retire() {
	if q.file != nil {
		q.retired, q.file = append(q.retired, q.file), nil
		q.wake()
	}
}

func (q *Queue) add(line []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.lines)+len(line) > maxQueuedBytes {
		q.dropped.Add(1)
		return
	}
	q.lines = append(q.lines, line...)
	q.wake()
}

func (q *Queue) wake() {
	if q.writing == nil {
		q.writing = make(chan struct{})
		go q.write()
	}
}

func (q *Queue) write() {
	var batch []byte
	for {
		time.Sleep(gatherFor)
		q.mu.Lock()
		out, retired := q.out, q.retired
		batch, q.lines, q.retired = q.lines, batch[:0], nil
		if len(batch) == 0 && len(retired) == 0 {
			close(q.writing)
			q.writing = nil
			q.mu.Unlock()
			return
		}
		q.mu.Unlock()

		if len(batch) > 0 {
			q.flush(out, batch)
		}
		for _, file := range retired {
			_ = file.Close()
		}
	}
}

func (q *Queue) flush(out io.Writer, batch []byte) {
	n, err := out.Write(batch)
	if err == nil {
		return
	}
	q.dropped.Add(uint64(bytes.Count(batch[n:], []byte("\n"))))
	if _, ok := q.complaints.Admit(1); ok {
		q.log.Error("cannot write the access log", "error", err)
	}
}

// Close waits a while for the last lines to be written.
func (q *Queue) Close() {
	q.mu.Lock()
	q.retire()
	writing := q.writing
	q.mu.Unlock()
	if writing != nil {
		select {
		case <-writing:
		case <-time.After(finalWrite):
			q.log.Error("the access log is blocked; its last lines are lost")
		}
	}
}
