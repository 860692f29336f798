//go:build linux

package main

import (
	"context"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestParseWrk(t *testing.T) {
	s, err := parseWrk("Running\n\nresult 100 110000 2000000 1500 1 2 0 4 5\n", smallBytes)
	if err != nil || s.rate() != 50 || s.p99Millis() != 1.5 || s.failures.String() != "1 connect, 5 non-2xx, 2 read, 4 timeout" {
		t.Errorf("got %+v, %v", s, err)
	}
	for out, want := range map[string]string{
		"unable to connect":             "unable to connect",
		"\nresult 0 0 1 0 0 7 0 0 0":    "7 read",
		"\nresult 10 900 1 1 0 0 0 0 0": "averaged 90 bytes",
	} {
		if _, err := parseWrk(out, smallBytes); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error with %q", out, err, want)
		}
	}
}

func TestParseH2load(t *testing.T) {
	const out = "Application protocol: h2\nrequests: 2 total, 1 succeeded, 1 failed, 0 errored\nstatus codes: 1 2xx, 0 3xx, 0 4xx, 1 5xx\n" +
		"traffic: 2KB (2000) total, 90B (90) headers (space savings 1%), 1KB (1024) data\n"
	log := []byte("1\t200\t1500\n2\t502\t90\n")
	if s, err := parseH2load(out, log, smallBytes); err != nil || s.requests != 2 || s.p99Millis() != 1.5 || s.failures.String() != "1 failed" {
		t.Errorf("got %+v, %v", s, err)
	}
	if _, err := parseH2load(out, log, mediumBytes); err == nil {
		t.Error("short replies passed")
	}
	if _, err := parseH2load(strings.Replace(out, "h2", "http/1.1", 1), log, smallBytes); err == nil {
		t.Error("a run over HTTP/1.1 passed")
	}
}

func TestRatioIsTakenWithinRoundsAgainstTheBestPeer(t *testing.T) {
	costing := func(name string, micros ...time.Duration) *entry {
		e := &entry{name: name, peer: name != "kwise"}
		for _, m := range micros {
			e.samples = append(e.samples, sample{requests: 1, cpu: m * time.Microsecond})
		}
		return e
	}
	entries := []*entry{costing("kwise", 10, 30, 20), costing("broken"), costing("slow", 1, 50, 50), costing("fast", 20, 40, 10)}
	if got, want := overBestPeer(entries[0], entries, sample.cpuMicros), "0.75 (0.50–2.00) × fast"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestInterleaveRotatesAndReportsFailures(t *testing.T) {
	var order string
	var entries []*entry
	for name, failed := range []failures{nil, {"read": 2}} {
		entries = append(entries, &entry{run: func() (sample, error) {
			order += string(rune('a' + name))
			return sample{requests: 1, failures: failed}, nil
		}})
	}
	tr := &track{settings: settings{rounds: 3}, progress: io.Discard}
	if err := tr.interleave(t.Context(), "case", entries); order != "abbaab" || err == nil || !strings.Contains(err.Error(), "6 read") {
		t.Errorf("ran %s, with error %v", order, err)
	}
}

func TestVisitsGiveBalanceAndMisses(t *testing.T) {
	v := &visits{backends: 2}
	for i, key := range []string{"a", "b", "a", "b", "", "c", "a", "a", "c", "b"} {
		v.add(key, int("0101000000"[i]-'0'))
	}
	// Of seconds with 4 requests, the first is even, the next is all on one backend, and the last is not whole.
	want := figures{peak: 14. / 9, worstSecond: 2, misses: 6. / 9, extraMisses: 1. / 9}
	// With room for one key, only the second a and b and the a after an a are hits
	if got := v.figures(4, 1); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := v.figures(4, 3).misses; got != 4./9 {
		t.Errorf("with room for every key, %v of requests miss, want 4/9", got)
	}
}

func TestParseFlagsRefuses(t *testing.T) {
	for args, want := range map[string]string{
		"-cases huge":              `unknown case "huge"`,
		"-proxies envoy":           `unknown proxy "envoy"`,
		"-duration 1500ms":         "whole seconds",
		"-rate 0":                  "-rate",
		"-cache NaN":               "-cache",
		"-rounds 0":                "-rounds",
		"-proxy-cpu 0 -load-cpu 0": "two different cores",
	} {
		if _, err := parseFlags(strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", args, err, want)
		}
	}
}

// A proxy counts as started only once it has relayed a reply of the right size.
func TestPeersServeEveryWorkloadAndEndWithTheRace(t *testing.T) {
	peers := []string{"nginx", "haproxy", "caddy"}
	for _, program := range append(peers, "wrk") {
		if _, err := locate(program); err != nil {
			t.Skip(err)
		}
	}
	cpus, err := allowedCPUs()
	if err != nil {
		t.Fatal(err)
	}
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	tr, err := newTrack(ctx, settings{proxies: peers, proxyCPU: cpus[0], loadCPU: cpus[len(cpus)-1]}, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	defer tr.close()
	backends, err := tr.startBackends(ctx, raceBackends)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range tr.contenders {
		for _, w := range workloads[2:] { // the first three differ only in wrk's connections
			proxy, err := tr.startProxy(ctx, c, backends.addresses(w), w)
			if err != nil {
				t.Fatalf("%s: %v", w.name, err)
			}
			if u, err := groupUsage(proxy.pid); err != nil || u.resident < 1<<20 {
				t.Errorf("%s uses %+v, %v", c.name, u, err)
			}
			proxy.stop()
		}
	}

	interrupt()
	<-backends.exited
	if syscall.Kill(-backends.pid, 0) == nil {
		t.Error("a process of the backends is left")
	}
	tr.close()
	if _, err := os.Stat(tr.dir); err == nil {
		t.Error("the scratch folder is left")
	}
}
