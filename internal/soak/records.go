//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// metrics are by their line, without the value.
type metrics map[string]float64

func (a *audit) scrape() metrics {
	var text []byte
	a.s.proxy.order("GET", "/metrics", &text)
	m := metrics{}
	for line := range strings.Lines(string(text)) {
		if i := strings.LastIndexByte(line, ' '); i > 0 && line[0] != '#' {
			m[line[:i]], _ = strconv.ParseFloat(strings.TrimSpace(line[i:]), 64)
		}
	}
	return m
}

// sum adds the series of a name that have these labels, given as names and values in turn.
func (m metrics) sum(name string, labels ...string) (total float64) {
series:
	for line, value := range m {
		if line != name && !strings.HasPrefix(line, name+"{") {
			continue
		}
		for i := 0; i < len(labels); i += 2 {
			if !strings.Contains(line, fmt.Sprintf("%s=%q", labels[i], labels[i+1])) {
				continue series
			}
		}
		total += value
	}
	return total
}

// logLine is one of the access log.
type logLine struct {
	Method, Host, Target, Pool, Backend, Diverted, Error string
	Status, Bytes, Attempts                              int
}

// readLog returns the lines that are new, by id.
func (a *audit) readLog() map[uint64]*logLine {
	lines := map[uint64]*logLine{}
	for _, path := range must(filepath.Glob(a.s.proxy.path("access.log*"))) {
		text, file := must(os.ReadFile(path)), inode(path)
		text, a.logRead[file] = text[a.logRead[file]:], len(text)
		for raw := range bytes.Lines(text) {
			line := new(logLine)
			if err := json.Unmarshal(raw, line); err != nil && a.s.ordeal == "disk" && !a.torn {
				a.torn = true
				a.s.count("log lines torn by the full disk", 1)
				continue
			} else if err != nil {
				a.s.violation("log", "not JSON: %s", bytes.TrimSpace(raw))
				continue
			}
			requested, _, _ := strings.Cut(line.Target, "?")
			id, _ := strconv.ParseUint(filepath.Base(requested), 10, 64)
			if line.Pool == "" && line.Error != "" {
				continue // no whole head arrived
			}
			value, ok := a.s.exchanges.Load(id)
			if x, _ := value.(*exchange); !ok || lines[id] != nil || line.Target != x.target() || line.Host != x.host() || line.Method != x.method {
				a.s.violation("log", "a repeated or mixed line: %s", bytes.TrimSpace(raw))
			}
			lines[id] = line
		}
	}
	return lines
}

func inode(path string) uint64 { return must(os.Stat(path)).Sys().(*syscall.Stat_t).Ino }

// compare checks an exchange against its line of a log that has lost none.
func (a *audit) compare(x *exchange, line *logLine) {
	switch {
	case line == nil && (x.gotStatus != 0 || x.arrivals > 0):
		a.s.violation("log", "no line for %v", x)
	case line == nil:
	case x.gotStatus != 0 && line.Status != x.gotStatus:
		a.s.violation("log", "%v got status %d, but the log has %+v", x, x.gotStatus, line)
	case x.relayed && x.err == nil && !x.faulty() && x.touched == "" && !x.tunnel && (line.Bytes != x.gotBytes && !x.pool.grpc || line.Error != ""):
		a.s.violation("log", "%v got all %d bytes, but the log has %+v", x, x.gotBytes, line)
	}
}

// counters checks that the metrics have grown by what the log holds.
func (a *audit) counters(now metrics, lines map[uint64]*logLine) {
	type series struct{ name, pool, label, value string }
	want := map[series]int{}
	for id, line := range lines {
		x, known := a.s.exchanges.Load(id)
		if !known || line.Pool == "" {
			continue
		}
		want[series{"kwise_responses_total", line.Pool, "class", fmt.Sprint(line.Status/100, "xx")}]++
		want[series{name: "kwise_request_duration_seconds_count", pool: line.Pool}]++
		want[series{name: "kwise_retries_total", pool: line.Pool}] += max(line.Attempts-1, 0)
		if line.Error != "" {
			want[series{"kwise_failures_total", line.Pool, "reason", line.Error}]++
		}
		if !x.(*exchange).pool.churns { // a backend's series end when it leaves
			want[series{name: "kwise_backend_attempts_total", pool: line.Pool}] += line.Attempts
			want[series{name: "homes", pool: line.Pool}]++
		}
	}
	for c, n := range want {
		labels, names := []string{"pool", c.pool}, []string{c.name}
		if c.label != "" {
			labels = append(labels, c.label, c.value)
		}
		if c.name == "homes" {
			names = []string{"kwise_backend_hashed_requests_total", "kwise_backend_sticky_requests_total"}
		}
		var grown float64
		for _, name := range names {
			grown += now.sum(name, labels...) - a.before.sum(name, labels...)
		}
		if int(grown) != n {
			a.s.violation("counters", "%v%v grew by %v, but the log has %d", names, labels, grown, n)
		}
	}
}

// reports checks /stats against the metrics.
func (a *audit) reports(m metrics) {
	var stats struct {
		Pools map[string]struct {
			Queued   float64
			Backends []struct {
				Name     string
				InFlight float64 `json:"in_flight"`
				Hashed   float64 `json:"hashed_total"`
				Served   float64 `json:"served_total"`
				Totals   struct{ Attempts, Failed, Bytes float64 }
			}
		}
	}
	a.s.proxy.order("GET", "/stats?history=0", &stats)
	for name, pool := range stats.Pools {
		for _, b := range pool.Backends {
			for metric, value := range map[string]float64{
				"in_flight_requests": b.InFlight + pool.Queued, "hashed_requests_total": b.Hashed, "served_requests_total": b.Served,
				"attempts_total": b.Totals.Attempts, "failed_attempts_total": b.Totals.Failed, "response_bytes_total": b.Totals.Bytes,
			} {
				if other := m.sum("kwise_backend_"+metric, "pool", name, "backend", b.Name); other != value {
					a.s.violation("counters", "%s of %s is %v in /stats, and %v in /metrics", metric, b.Name, value, other)
				}
			}
			if b.Served > b.Totals.Attempts || b.Totals.Failed > b.Totals.Attempts {
				a.s.violation("counters", "%s has served or failed more than was attempted: %+v", b.Name, b)
			}
		}
	}
	if n := m.sum("kwise_panics_total"); n != 0 {
		a.s.violation("crash", "%v panics", n)
	}
}
