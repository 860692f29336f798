// Package spool stands between those who write a log and its file, so that a
// file that is slow or blocked costs lines, and never holds anyone up. It keeps
// lines whole when logs share a pipe, and knows nothing of what they say.
package spool

import (
	"bytes"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxQueuedBytes bounds the lines that wait for a slow writer.
	maxQueuedBytes = 4 << 20

	// finalWrite is how long Close waits for the last lines.
	finalWrite = 2 * time.Second
)

// Queue is a writer that never waits. It runs a goroutine only while it has
// work. Set its fields, and Redirect it, before the first Write.
type Queue struct {
	// Gather lets lines collect for this long, so that one write takes many.
	Gather time.Duration

	// Lost is called after a write if lines were dropped since the one before,
	// with the write's error, if any. It may call Write.
	Lost func(lines uint64, err error)

	dropped  atomic.Uint64
	reported uint64 // of dropped; the goroutine's

	mu      sync.Mutex
	lines   []byte
	out     io.Writer
	file    *os.File      // out, if it is ours to close
	retired []*os.File    // to close between writes
	writing chan struct{} // closed when the goroutine ends; nil if none runs
}

// Dropped returns the number of lines that were lost.
func (q *Queue) Dropped() uint64 { return q.dropped.Load() }

// Redirect sends lines to file, which the queue will close, or if that is nil,
// to w. With neither, lines go where the earlier ones went.
func (q *Queue) Redirect(file *os.File, w io.Writer) {
	if file != nil {
		w = file
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if w != nil {
		q.retire()
		q.out, q.file = keepingLinesWhole(w), file
	}
}

func (q *Queue) retire() {
	if q.file != nil {
		q.retired, q.file = append(q.retired, q.file), nil
		q.wake()
	}
}

// Write queues one whole line, or drops it if the queue is full. It never fails.
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.lines)+len(line) > maxQueuedBytes {
		q.dropped.Add(1)
	} else {
		q.lines = append(q.lines, line...)
		q.wake()
	}
	return len(line), nil
}

func (q *Queue) wake() {
	if q.writing == nil {
		q.writing = make(chan struct{})
		go q.drain()
	}
}

func (q *Queue) drain() {
	var batch []byte
	for {
		time.Sleep(q.Gather)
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
	if err != nil {
		q.dropped.Add(uint64(bytes.Count(batch[n:], []byte("\n"))))
	}
	if lost := q.dropped.Load() - q.reported; lost > 0 {
		q.reported += lost
		q.Lost(lost, err)
	}
}

// Close waits a while for the last lines, and reports whether they were written.
func (q *Queue) Close() bool {
	q.mu.Lock()
	q.retire()
	writing := q.writing
	q.mu.Unlock()
	if writing == nil {
		return true
	}
	select {
	case <-writing:
		return true
	case <-time.After(finalWrite):
		return false
	}
}
