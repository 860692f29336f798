//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// solos are the measurements of kwise alone.
var solos = []struct {
	name, title string
	measure     func(t *track, ctx context.Context, kwise contender, out io.Writer) error
}{
	{"backends", "10 and 1,000 backends", (*track).manyBackends},
	{"idle", "memory of idle connections", (*track).idleConnections},
	{"keys", "memory and distinct keys", (*track).manyKeys},
	{"generator", "`kwise loadtest` and wrk", (*track).generators},
}

func (t *track) manyBackends(ctx context.Context, kwise contender, out io.Writer) error {
	const keys = 20_000 // enough to reach every backend
	backends, err := t.startBackends(ctx, 1000)
	if err != nil {
		return err
	}
	defer backends.stop()
	var entries []*entry
	for _, n := range []int{10, 1000} {
		entries = append(entries, &entry{
			name: fmt.Sprint(n, " backends"),
			run:  func() (sample, error) { return t.lap(ctx, kwise, backends, backends.Backends[:n], small64, keys) },
		})
	}
	err = t.interleave(ctx, "backends", entries)
	printHeader(out, append([]string{small64.title}, entryColumns...)...)
	for _, e := range entries {
		printRow(out, append([]string{e.name}, e.cells()...)...)
	}
	fmt.Fprintf(out, "\nCPU per request with 1,000 over that with 10: %s.\n", ratio(entries[1], entries[0], sample.cpuMicros))
	return err
}

func (t *track) idleConnections(ctx context.Context, kwise contender, out io.Writer) error {
	backends, err := t.startBackends(ctx, raceBackends)
	if err != nil {
		return err
	}
	defer backends.stop()
	printHeader(out, "Connections, each after one request", "Protocol", "Resident KiB per connection")
	for _, row := range []struct {
		n        int
		protocol string
		w        workload
	}{{1000, "HTTP/1.1", small64}, {10_000, "HTTP/1.1", small64}, {2000, "HTTP/2 over TLS", h2Busy}} {
		var each []float64
		for round := range t.rounds {
			kib, err := t.holdIdle(ctx, kwise, backends, row.n, row.w)
			if err != nil {
				return err
			}
			fmt.Fprintf(t.progress, "idle       round %d/%d  %d connections  %.1f KiB each\n", round+1, t.rounds, row.n, kib)
			each = append(each, kib)
		}
		printRow(out, strconv.Itoa(row.n), row.protocol, spread("%.1f", each))
	}
	return nil
}

// holdIdle returns how many KiB a fresh proxy grows for each of n connections.
func (t *track) holdIdle(ctx context.Context, c contender, backends *server, n int, w workload) (float64, error) {
	proxy, err := t.startProxy(ctx, c, backends.Backends, w)
	if err != nil {
		return 0, err
	}
	defer proxy.stop()
	before, err := groupUsage(proxy.pid)
	if err != nil {
		return 0, err
	}
	transport := t.client.Transport.(*http.Transport).Clone()
	transport.DisableKeepAlives, transport.Protocols = false, new(http.Protocols)
	transport.Protocols.SetHTTP1(w.streams == 0)
	transport.Protocols.SetHTTP2(w.streams > 0)
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := (&net.Dialer{Timeout: t.client.Timeout}).DialContext(ctx, network, address)
		if err == nil {
			_ = conn.(*net.TCPConn).SetLinger(0) // leave no TIME_WAIT to slow the next round
		}
		return conn, err
	}
	url := proxy.url(w.path)
	scheme, _, _ := strings.Cut(url, ":")
	conns := make([]*http.ClientConn, n)
	for i := range conns {
		if conns[i], err = transport.NewClientConn(ctx, scheme, proxy.Listen); err != nil {
			return 0, fmt.Errorf("connection %d: %w", i+1, err)
		}
		defer conns[i].Close()
		if err := t.exchange(ctx, conns[i], url, i); err != nil {
			return 0, fmt.Errorf("connection %d: %w", i+1, err)
		}
	}
	after, err := groupUsage(proxy.pid)
	if err != nil {
		return 0, err
	}
	// A proxy that had closed them would look frugal.
	for i, conn := range conns {
		if err := t.exchange(ctx, conn, url, i); err != nil {
			return 0, fmt.Errorf("connection %d was not kept open: %w", i+1, err)
		}
	}
	return float64(after.resident-before.resident) / 1024 / float64(n), nil
}

// exchange makes one small request on conn.
func (t *track) exchange(ctx context.Context, conn *http.ClientConn, url string, key int) error {
	ctx, cancel := context.WithTimeout(ctx, t.client.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprint(url, "?k=", key), nil)
	if err != nil {
		return err
	}
	request.Header.Set("X-Key", strconv.Itoa(key))
	response, err := conn.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return errors.New(response.Status)
	}
	_, err = io.Copy(io.Discard, response.Body)
	return err
}

// manyKeys sends one proxy requests whose keys never repeat, a second at a
// time, and reads its memory as the count passes each mark.
func (t *track) manyKeys(ctx context.Context, kwise contender, out io.Writer) error {
	backends, err := t.startBackends(ctx, raceBackends)
	if err != nil {
		return err
	}
	defer backends.stop()
	proxy, err := t.startProxy(ctx, kwise, backends.Backends, small64)
	if err != nil {
		return err
	}
	defer proxy.stop()

	printHeader(out, "Distinct keys", "Resident MiB", "Over the first", "Errors")
	var sent, runs, first int64
	failed := failures{}
	for _, mark := range []int64{t.distinctKeys / 10, t.distinctKeys} {
		for sent < mark {
			runs++ // no run gets through 10^8 keys
			s, err := t.runWrk(ctx, t.loadCPU, proxy, small64, script{FirstFreshKey: runs * 1e8}, time.Second)
			if err != nil {
				return err
			}
			sent += s.requests
			failed.add(s.failures)
			if runs%10 == 0 {
				fmt.Fprintf(t.progress, "keys       %d of %d\n", sent, t.distinctKeys)
			}
		}
		u, err := groupUsage(proxy.pid)
		if err != nil {
			return err
		}
		if first == 0 {
			first = u.resident
		}
		printRow(out, fmt.Sprint(sent), fmt.Sprintf("%.1f", float64(u.resident)/(1<<20)),
			fmt.Sprintf("%.2f", float64(u.resident)/float64(first)), failed.String())
	}
	return failed.err()
}

// generators aims each client straight at one backend, from the proxy's core.
func (t *track) generators(ctx context.Context, kwise contender, out io.Writer) error {
	backend, err := t.startBackends(ctx, 1)
	if err != nil {
		return err
	}
	defer backend.stop()
	ours := &entry{name: "kwise loadtest", run: func() (sample, error) { return t.runLoadtest(ctx, kwise, backend) }}
	wrk := &entry{name: "wrk", run: func() (sample, error) {
		return t.runWrk(ctx, t.proxyCPU, backend, small64, script{}, t.duration)
	}}
	err = t.interleave(ctx, "generator", []*entry{ours, wrk})
	printHeader(out, small64.title, "Requests/s", "Client's CPU µs per request", "Errors")
	for _, e := range []*entry{ours, wrk} {
		printRow(out, e.name, spread("%.0f", e.values(sample.rate)), spread("%.1f", e.values(sample.cpuMicros)), e.errorCell())
	}
	fmt.Fprintf(out, "\nRate over wrk's: %s. Requests per CPU second over wrk's: %s.\n",
		ratio(ours, wrk, sample.rate), ratio(wrk, ours, sample.cpuMicros))
	return err
}

func (t *track) runLoadtest(ctx context.Context, kwise contender, target *server) (sample, error) {
	out, cpu, err := runClient(ctx, t.proxyCPU, t.duration, kwise.path, "loadtest", "--json",
		"--connections", strconv.Itoa(small64.connections), "--duration", t.duration.String(), target.url(small64.path))
	if err != nil {
		return sample{}, err
	}
	var report struct {
		Responses int64    `json:"responses"`
		Seconds   float64  `json:"seconds"`
		Errors    failures `json:"errors"`
		Latency   struct {
			P99 float64 `json:"p99"`
		} `json:"latency_ms"`
	}
	if err := json.Unmarshal(out, &report); err != nil {
		return sample{}, fmt.Errorf("reading the report of kwise loadtest: %w", err)
	}
	return sample{
		requests: report.Responses,
		elapsed:  time.Duration(report.Seconds * float64(time.Second)),
		p99:      time.Duration(report.Latency.P99 * float64(time.Millisecond)),
		cpu:      cpu,
		failures: report.Errors,
	}, nil
}
