//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"
)

// runH2load is runWrk for HTTP/2. h2load cannot vary a header, so the keys go in
// the query.
func (t *track) runH2load(ctx context.Context, target *server, w workload, keys int, d time.Duration) (sample, error) {
	var list bytes.Buffer
	for k := range keys {
		fmt.Fprintf(&list, "%s?k=%08x-user\n", target.url(w.path), uint32(k)*2654435761)
	}
	targets, log := filepath.Join(t.dir, "targets"), filepath.Join(t.dir, "h2load.log")
	if err := os.WriteFile(targets, list.Bytes(), 0o600); err != nil {
		return sample{}, err
	}
	defer os.Remove(log) // which h2load appends to
	out, used, err := runClient(ctx, t.loadCPU, d, t.h2load, "--clients", strconv.Itoa(w.connections),
		"--max-concurrent-streams", strconv.Itoa(w.streams), "--duration", strconv.Itoa(int(d.Seconds())),
		"--input-file", targets, "--log-file", log)
	if err != nil {
		return sample{}, err
	}
	times, err := os.ReadFile(log)
	if err != nil {
		return sample{}, err
	}
	s, err := parseH2load(string(out), times, w.replyBytes)
	s.elapsed, s.cpu = d, used
	return s, err
}

var h2loadSummary = regexp.MustCompile(`(?s)Application protocol: h2\n.* (\d+) failed, .*status codes: (\d+) 2xx, (\d+) 3xx.* \((\d+)\) data`)

// parseH2load reads the summary, and the log, whose lines end in a request's microseconds.
func parseH2load(out string, log []byte, replyBytes int) (sample, error) {
	match := h2loadSummary.FindStringSubmatch(out)
	if match == nil {
		return sample{}, fmt.Errorf("h2load reported no run over HTTP/2:\n%s", out)
	}
	number := func(i int) int64 {
		n, _ := strconv.ParseInt(match[i], 10, 64)
		return n
	}
	var micros []int
	for line := range bytes.Lines(log) {
		took, _ := strconv.Atoi(string(bytes.TrimSpace(line[bytes.LastIndexByte(line, '\t')+1:])))
		micros = append(micros, took)
	}
	s := sample{requests: int64(len(micros)), failures: failures{}}
	s.failures.add(failures{"failed": number(1), "redirect": number(3)})
	if number(2) == 0 || s.requests == 0 {
		return s, fmt.Errorf("no request was answered (errors: %s)", s.failures)
	}
	if received := number(4); received < (s.requests-number(1))*int64(replyBytes) {
		return s, fmt.Errorf("replies averaged %d bytes, less than the body's %d", received/s.requests, replyBytes)
	}
	slices.Sort(micros)
	s.p99 = time.Duration(micros[len(micros)*99/100]) * time.Microsecond
	return s, nil
}
