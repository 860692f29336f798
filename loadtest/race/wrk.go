//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"
)

// clientGrace is how long a client may run past its duration.
const clientGrace = time.Minute

// script fills the template of wrk's script. With neither Keys nor
// FirstFreshKey, wrk repeats one request, which is its fastest mode.
type script struct {
	Upload        int // bytes to POST
	Reconnect     bool
	Keys          int   // cycle through this many keys
	FirstFreshKey int64 // count up from this key, never repeating
}

// sample is the outcome of one run.
type sample struct {
	requests int64
	elapsed  time.Duration
	p99      time.Duration
	cpu      time.Duration // of the program that is being measured
	dials    int64         // connections opened to the backends
	failures failures
}

func (s sample) cpuMicros() float64 { return s.cpu.Seconds() * 1e6 / float64(s.requests) }
func (s sample) rate() float64      { return float64(s.requests) / s.elapsed.Seconds() }
func (s sample) p99Millis() float64 { return s.p99.Seconds() * 1e3 }
func (s sample) busy() float64      { return 100 * s.cpu.Seconds() / s.elapsed.Seconds() }

// failures counts errors by kind, and holds no zero.
type failures map[string]int64

func (f failures) add(more failures) {
	for kind, n := range more {
		if n > 0 {
			f[kind] += n
		}
	}
}

func (f failures) String() string {
	if len(f) == 0 {
		return "0"
	}
	var parts []string
	for _, kind := range slices.Sorted(maps.Keys(f)) {
		parts = append(parts, fmt.Sprint(f[kind], " ", kind))
	}
	return strings.Join(parts, ", ")
}

func (f failures) err() error {
	if len(f) == 0 {
		return nil
	}
	return fmt.Errorf("requests failed: %s", f)
}

// runWrk returns a sample whose cpu is wrk's own.
func (t *track) runWrk(ctx context.Context, cpu int, target *server, w workload, sc script, d time.Duration) (sample, error) {
	sc.Upload, sc.Reconnect = w.uploadBytes, w.reconnect
	file, err := t.render("wrk.lua", sc)
	if err != nil {
		return sample{}, err
	}
	// wrk leaves replies slower than its timeout out of the percentiles.
	seconds := strconv.Itoa(int(d.Seconds()))
	out, used, err := runClient(ctx, cpu, d, t.wrk, "--threads", "1", "--connections", strconv.Itoa(w.connections),
		"--duration", seconds, "--timeout", "10", "--script", file, target.url(w.path))
	if err != nil {
		return sample{}, err
	}
	s, err := parseWrk(string(out), w.replyBytes)
	s.cpu = used
	return s, err
}

// runClient runs a load generator to its end, and returns what it printed and
// the CPU time that it used.
func runClient(ctx context.Context, cpu int, d time.Duration, args ...string) ([]byte, time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, d+clientGrace)
	defer cancel()
	cmd := pinned(ctx, cpu, args...)
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return nil, 0, fmt.Errorf("%s: %w\n%s", args[0], err, exit.Stderr)
	} else if err != nil {
		return nil, 0, fmt.Errorf("%s: %w", args[0], err)
	}
	return out, cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), nil
}

// parseWrk reads the line that the script's done function prints.
func parseWrk(out string, replyBytes int) (sample, error) {
	_, line, _ := strings.Cut(out, "\nresult ")
	var requests, received, micros, p99, connect, read, write, timeout, status int64
	if _, err := fmt.Sscan(line, &requests, &received, &micros, &p99, &connect, &read, &write, &timeout, &status); err != nil {
		return sample{}, fmt.Errorf("reading wrk's result: %w\n%s", err, out)
	}
	s := sample{
		requests: requests,
		elapsed:  time.Duration(micros) * time.Microsecond,
		p99:      time.Duration(p99) * time.Microsecond,
		failures: failures{},
	}
	s.failures.add(failures{"connect": connect, "read": read, "write": write, "timeout": timeout, "non-2xx": status})
	if requests == 0 {
		return s, fmt.Errorf("no request was answered (errors: %s)", s.failures)
	}
	// wrk's count starts at status 400. A redirect or an empty reply would
	// show as missing bytes.
	if received < (requests-status)*int64(replyBytes) {
		return s, fmt.Errorf("replies averaged %d bytes, less than the body's %d", received/requests, replyBytes)
	}
	return s, nil
}
