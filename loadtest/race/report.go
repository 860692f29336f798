//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"
)

// describe prints the machine, the programs and the method.
func (t *track) describe(ctx context.Context, out io.Writer) {
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	var memoryKiB float64
	_, _ = fmt.Sscan(procField("/proc/meminfo", "MemTotal"), &memoryKiB)
	fmt.Fprintf(out, "- Machine: %s, %d cores, %.0f GiB, Linux %s on %s\n",
		procField("/proc/cpuinfo", "model name"), runtime.NumCPU(), memoryKiB/(1<<20), firstLine(string(kernel)), runtime.GOARCH)
	for _, c := range t.contenders {
		fmt.Fprintf(out, "- %s: %s\n", c.name, version(ctx, c.kind, c.path))
	}
	if slices.Equal(t.cases, []string{balanceCase}) {
		fmt.Fprintf(out, "- Figures: median (lowest–highest) of %d rounds, with all proxies side by side on core %d\n", t.rounds, t.proxyCPU)
	} else {
		t.describeLoad(ctx, out)
	}
	for _, name := range []string{"GOGC", "GOMEMLIMIT", "GOMAXPROCS", "GODEBUG"} {
		if value := os.Getenv(name); value != "" {
			fmt.Fprintf(out, "- Not a default: %s=%s\n", name, value)
		}
	}
}

func (t *track) describeLoad(ctx context.Context, out io.Writer) {
	fmt.Fprintf(out, "- Load: wrk %s on core %d, with nginx %s as the backends; the proxy on core %d\n",
		version(ctx, "wrk", t.wrk), t.loadCPU, version(ctx, "nginx", t.nginx), t.proxyCPU)
	if t.h2load != "" {
		fmt.Fprintf(out, "- Load over HTTP/2: h2load %s\n", version(ctx, "h2load", t.h2load))
	}
	fmt.Fprintf(out, "- Figures: median (lowest–highest) of %d interleaved rounds of %s, each after a warm-up of %s\n", t.rounds, t.duration, t.warmUp)
}

var versionNumber = regexp.MustCompile(`\d+\.\d+\.\d+\S*`)

func version(ctx context.Context, kind, path string) string {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	arg := "-v"
	switch kind {
	case "kwise", "caddy":
		arg = "version"
	case "h2load":
		arg = "--version"
	}
	out, _ := exec.CommandContext(ctx, path, arg).CombinedOutput() // wrk -v exits with 1
	line := firstLine(string(out))
	if number := versionNumber.FindString(line); number != "" && kind != "kwise" {
		return number
	}
	return strings.TrimPrefix(line, "kwise ")
}

func firstLine(s string) string {
	line, _, _ := strings.Cut(s, "\n")
	return line
}

func printHeader(out io.Writer, columns ...string) {
	printRow(out, columns...)
	fmt.Fprintln(out, strings.Repeat("|---", len(columns))+"|")
}

func printRow(out io.Writer, cells ...string) {
	fmt.Fprintln(out, "|", strings.Join(cells, " | "), "|")
}

var entryColumns = []string{"CPU µs per request", "Requests/s", "p99 ms", "Core busy %", "Backend connects", "Errors"}

// cells matches entryColumns.
func (e *entry) cells() []string {
	middle := func(figure func(sample) float64) string {
		if len(e.samples) == 0 {
			return missing
		}
		return fmt.Sprintf("%.0f", median(e.values(figure)))
	}
	return []string{
		spread("%.1f", e.values(sample.cpuMicros)),
		spread("%.0f", e.values(sample.rate)),
		spread("%.2f", e.values(sample.p99Millis)),
		middle(sample.busy),
		middle(func(s sample) float64 { return float64(s.dials) }),
		e.errorCell(),
	}
}

func (e *entry) errorCell() string {
	if e.err != nil {
		return fmt.Sprintf("**round %d failed:** %s", len(e.samples)+1, firstLine(e.err.Error()))
	}
	return e.failures().String()
}

func (e *entry) values(figure func(sample) float64) []float64 {
	values := make([]float64, len(e.samples))
	for i, s := range e.samples {
		values[i] = figure(s)
	}
	return values
}

// overBestPeer compares e with the peer whose median figure is lowest. It
// returns "" if e is a peer itself, or if no peer has a figure.
func overBestPeer(e *entry, entries []*entry, figure func(sample) float64) string {
	var best *entry
	for _, other := range entries {
		if other.peer && len(other.samples) > 0 && (best == nil || median(other.values(figure)) < median(best.values(figure))) {
			best = other
		}
	}
	if e.peer || best == nil {
		return ""
	}
	return ratio(e, best, figure) + " × " + best.name
}

// ratio summarises a's figure over b's, round by round.
func ratio(a, b *entry, figure func(sample) float64) string {
	ratios := make([]float64, min(len(a.samples), len(b.samples)))
	for i := range ratios {
		ratios[i] = figure(a.samples[i]) / figure(b.samples[i])
	}
	return spread("%.2f", ratios)
}

const missing = "no figure"

// spread formats values as "median (lowest–highest)".
func spread(format string, values []float64) string {
	switch len(values) {
	case 0:
		return missing
	case 1:
		return fmt.Sprintf(format, values[0])
	}
	return fmt.Sprintf(format+" ("+format+"–"+format+")", median(values), slices.Min(values), slices.Max(values))
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
