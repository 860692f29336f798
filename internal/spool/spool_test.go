package spool

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"kwise/internal/testkit"
)

func TestQueueDropsWholeLinesWhileBlockedAndSaysHowMany(t *testing.T) {
	r, w := io.Pipe()
	var lost uint64
	q := &Queue{Lost: func(lines uint64, _ error) { lost += lines }}
	q.Redirect(nil, w)
	line := []byte(strings.Repeat("x", 999) + "\n")
	const lines = 3 * maxQueuedBytes / 1000
	for range lines {
		_, _ = q.Write(line) // returns although nobody reads
	}

	read := make(chan []byte)
	go func() {
		all, _ := io.ReadAll(r)
		read <- all
	}()
	testkit.Eventually(t, "the queue to empty", q.Close)
	w.Close()
	if got := <-read; lost == 0 || lost != q.Dropped() || !bytes.Equal(got, bytes.Repeat(line, lines-int(lost))) {
		t.Errorf("of %d lines, %d bytes were written, %d lines dropped and %d reported", lines, len(got), q.Dropped(), lost)
	}
}
