//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

const (
	raceBackends = 4
	raceKeys     = 4096
)

// workload is one case of the race.
type workload struct {
	name, title             string
	path                    string
	connections             int
	replyBytes, uploadBytes int
	tls                     bool
	streams                 int // on each connection, over HTTP/2; zero is HTTP/1.1
	http2Behind             bool
	reconnect               bool // for each request
	accessLog               bool
}

var small64 = workload{name: "small-64", title: "1 KiB, 64 connections", path: "/small", connections: 64, replyBytes: smallBytes}

var h2Busy = workload{
	name: "h2", title: "HTTP/2, 16 connections of 8 streams", path: "/small", connections: 16, streams: 8, replyBytes: smallBytes, tls: true,
}

var workloads = []workload{
	{name: "small-1", title: "1 KiB, 1 connection", path: "/small", connections: 1, replyBytes: smallBytes},
	small64,
	{name: "small-1000", title: "1 KiB, 1,000 connections", path: "/small", connections: 1000, replyBytes: smallBytes},
	{name: "post", title: "4 KiB POST, 64 connections", path: "/upload", connections: 64, replyBytes: smallBytes, uploadBytes: 4 << 10},
	{name: "large", title: "1 MiB, 64 connections", path: "/large", connections: 64, replyBytes: largeBytes},
	{name: "tls", title: "1 KiB over TLS, 64 connections", path: "/small", connections: 64, replyBytes: smallBytes, tls: true},
	{name: "reconnect", title: "1 KiB, a new connection each", path: "/small", connections: 64, replyBytes: smallBytes, reconnect: true},
	{name: "log", title: "1 KiB with an access log, 64 connections", path: "/small", connections: 64, replyBytes: smallBytes, accessLog: true},
	h2Busy,
	{name: "h2-single", title: "HTTP/2, 64 connections of one stream", path: "/small", connections: 64, streams: 1, replyBytes: smallBytes, tls: true},
	{name: "h2-medium", title: "HTTP/2, 64 KiB, 16 of 8 streams", path: "/medium", connections: 16, streams: 8, replyBytes: mediumBytes, tls: true},
	{
		name: "h2-both", title: "HTTP/2 on both sides, 16 of 8 streams", path: "/small", connections: 16, streams: 8,
		replyBytes: smallBytes, tls: true, http2Behind: true,
	},
}

// entry is one row of a table: something that is run once in each round.
type entry struct {
	name    string
	peer    bool // kwise is measured against the best of these
	run     func() (sample, error)
	samples []sample
	err     error // that ended its rounds
}

// interleave runs every entry once a round, with a different one going first
// each time, so that drift in the machine's speed falls on all alike.
func (t *track) interleave(ctx context.Context, label string, entries []*entry) error {
	for round := range t.rounds {
		for i := range entries {
			e := entries[(round+i)%len(entries)]
			if e.err != nil {
				continue
			}
			s, err := e.run()
			if ctx.Err() != nil {
				return ctx.Err()
			}
			fmt.Fprintf(t.progress, "%-10s round %d/%d  %-14s ", label, round+1, t.rounds, e.name)
			if e.err = err; err != nil {
				fmt.Fprintln(t.progress, "failed:", firstLine(err.Error()))
				continue
			}
			e.samples = append(e.samples, s)
			fmt.Fprintf(t.progress, "%8.2f µs CPU  %7.0f req/s  p99 %7.2f ms  errors %s\n", s.cpuMicros(), s.rate(), s.p99Millis(), s.failures)
		}
	}
	var problems []error
	for _, e := range entries {
		if err := errors.Join(e.err, e.failures().err()); err != nil {
			problems = append(problems, fmt.Errorf("%s, %s: %w", label, e.name, err))
		}
	}
	return errors.Join(problems...)
}

func (e *entry) failures() failures {
	total := failures{}
	for _, s := range e.samples {
		total.add(s.failures)
	}
	return total
}

// race runs the chosen workloads, and prints their table and kwise's ratios.
func (t *track) race(ctx context.Context, out io.Writer) error {
	chosen := slices.DeleteFunc(slices.Clone(workloads), func(w workload) bool { return !slices.Contains(t.cases, w.name) })
	if len(chosen) == 0 {
		return nil
	}
	backends, err := t.startBackends(ctx, raceBackends)
	if err != nil {
		return err
	}
	defer backends.stop()

	fmt.Fprint(out, "\n### Cost of a request\n\n")
	printHeader(out, append([]string{"Case", "Proxy"}, entryColumns...)...)
	var ratios [][]string
	var problems []error
	for _, w := range chosen {
		var entries []*entry
		for _, c := range t.contenders {
			entries = append(entries, &entry{
				name: c.name,
				peer: c.kind != "kwise",
				run:  func() (sample, error) { return t.lap(ctx, c, backends, backends.addresses(w), w, raceKeys) },
			})
		}
		problems = append(problems, t.interleave(ctx, w.name, entries))
		if ctx.Err() != nil {
			break
		}
		for _, e := range entries {
			printRow(out, append([]string{w.title, e.name}, e.cells()...)...)
			if cpu := overBestPeer(e, entries, sample.cpuMicros); cpu != "" {
				ratios = append(ratios, []string{w.title, e.name, cpu, overBestPeer(e, entries, sample.p99Millis)})
			}
		}
	}
	if len(ratios) > 0 {
		fmt.Fprint(out, "\n### kwise over the best peer\n\nRatios are taken within each round. Below 1, kwise is ahead.\n\n")
		printHeader(out, "Case", "Proxy", "CPU per request", "p99")
		for _, row := range ratios {
			printRow(out, row...)
		}
	}
	return errors.Join(problems...)
}

// lap starts a fresh proxy in front of addresses, which are some of the
// backends', warms it up and measures one run. Errors during the warm-up count.
func (t *track) lap(ctx context.Context, c contender, backends *server, addresses []string, w workload, keys int) (sample, error) {
	proxy, err := t.startProxy(ctx, c, addresses, w)
	if err != nil {
		return sample{}, err
	}
	defer proxy.stop()

	var warm sample
	if t.warmUp > 0 {
		if warm, err = t.load(ctx, proxy, w, keys, t.warmUp); err != nil {
			return sample{}, err
		}
	}
	acceptedBefore, err := t.accepted(backends)
	if err != nil {
		return sample{}, err
	}
	before, err := groupUsage(proxy.pid)
	if err != nil {
		return sample{}, err
	}
	s, err := t.load(ctx, proxy, w, keys, t.duration)
	if err != nil {
		return sample{}, err
	}
	after, err := groupUsage(proxy.pid)
	if err != nil {
		return sample{}, err
	}
	acceptedAfter, err := t.accepted(backends)
	s.cpu, s.dials = after.cpu-before.cpu, acceptedAfter-acceptedBefore-1
	s.failures.add(warm.failures)
	return s, err
}

func (t *track) load(ctx context.Context, target *server, w workload, keys int, d time.Duration) (sample, error) {
	if w.streams > 0 {
		return t.runH2load(ctx, target, w, keys, d)
	}
	return t.runWrk(ctx, t.loadCPU, target, w, script{Keys: keys}, d)
}
