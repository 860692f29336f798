//go:build linux

// Race measures what a request costs in kwise, nginx, HAProxy and Caddy, with
// wrk and h2load as clients, and prints Markdown tables. From the checkout:
//
//	go run ./loadtest/race
//
// It needs Linux, two cores, and Debian's nginx, haproxy, caddy, wrk and
// nghttp2-client. The proxy has one core to itself; the client and the backends
// share the other. That one can saturate first, so the figure to compare is CPU
// time per request.
//
// The exit status is 1 if a request failed or a measurement could not be made.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

type settings struct {
	cases, proxies    []string
	binaries          []string // of kwise; empty to build the checkout
	rounds            int
	duration, warmUp  time.Duration
	distinctKeys      int64
	proxyCPU, loadCPU int

	// For the balance case.
	traces     []string
	rate       int
	replyDelay time.Duration
	cacheShare float64
}

func main() {
	s, err := parseFlags(os.Args[1:], os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err == nil {
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
		err = run(ctx, s, os.Stdout, os.Stderr)
		stop()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "race:", err)
		os.Exit(1)
	}
}

// parseFlags writes the usage to out when it is asked for or a flag is wrong.
func parseFlags(args []string, out io.Writer) (s settings, err error) {
	var allCases []string
	for _, w := range workloads {
		allCases = append(allCases, w.name)
	}
	for _, m := range solos {
		allCases = append(allCases, m.name)
	}
	allCases = append(allCases, balanceCase)
	allProxies := []string{"kwise", "nginx", "haproxy", "caddy"}
	cpus, err := allowedCPUs()
	if err != nil {
		return s, err
	}

	flags := flag.NewFlagSet("race", flag.ContinueOnError)
	flags.SetOutput(out)
	cases := flags.String("cases", strings.Join(allCases, ","), "what to measure")
	proxies := flags.String("proxies", strings.Join(allProxies, ","), "who races")
	binaries := flags.String("kwise", "", "prebuilt kwise `binaries`, separated by commas, which all race (default: build the checkout)")
	traces := flags.String("traces", "", "the balance case replays these `files`, separated by commas (default: Zipf keys)")
	flags.IntVar(&s.rate, "rate", 1000, "requests a second that each proxy gets in the balance case, 10 to 10000")
	flags.DurationVar(&s.replyDelay, "reply-delay", 20*time.Millisecond, "how long the backends take to answer in the balance case, up to 100ms")
	flags.Float64Var(&s.cacheShare, "cache", 0.5, "`share` of a trace's distinct keys that the backends' LRU caches hold together in the balance case")
	flags.IntVar(&s.rounds, "rounds", 5, "runs of each proxy in each case, 1 to 100")
	flags.DurationVar(&s.duration, "duration", 5*time.Second, "length of a run, in whole seconds up to 10m")
	flags.DurationVar(&s.warmUp, "warm-up", time.Second, "unmeasured load before each run, in whole seconds up to 10m")
	flags.Int64Var(&s.distinctKeys, "distinct-keys", 10_000_000, "the keys case reads memory at this many keys, and at a tenth of it")
	flags.IntVar(&s.proxyCPU, "proxy-cpu", cpus[0], "core of the proxy")
	flags.IntVar(&s.loadCPU, "load-cpu", cpus[len(cpus)-1], "core of wrk and the backends")
	if err := flags.Parse(args); err != nil {
		return s, err
	}
	if s.cases, err = choose("case", *cases, allCases); err != nil {
		return s, err
	}
	if s.proxies, err = choose("proxy", *proxies, allProxies); err != nil {
		return s, err
	}
	if *binaries != "" {
		s.binaries = strings.Split(*binaries, ",")
	}
	if *traces != "" {
		s.traces = strings.Split(*traces, ",")
	}
	wholeSeconds := func(d time.Duration) bool { return d >= 0 && d <= 10*time.Minute && d%time.Second == 0 }
	switch {
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q: choose cases with -cases", flags.Arg(0))
	case s.rounds < 1 || s.rounds > 100:
		err = errors.New("-rounds must be from 1 to 100")
	case s.duration == 0 || !wholeSeconds(s.duration) || !wholeSeconds(s.warmUp):
		err = errors.New("-duration and -warm-up must be whole seconds up to 10m, as wrk counts in seconds")
	case s.distinctKeys < 10 || s.distinctKeys > 1e9:
		err = errors.New("-distinct-keys must be from 10 to 1000000000")
	case s.rate < 10 || s.rate > 10_000:
		err = errors.New("-rate must be from 10 to 10000")
	case s.replyDelay < 0 || s.replyDelay > 100*time.Millisecond:
		err = errors.New("-reply-delay must be from 0 to 100ms")
	case !(s.cacheShare > 0 && s.cacheShare <= 4096):
		err = errors.New("-cache must be above 0 and at most 4096")
	case s.proxyCPU == s.loadCPU || !slices.Contains(cpus, s.proxyCPU) || !slices.Contains(cpus, s.loadCPU):
		err = fmt.Errorf("-proxy-cpu and -load-cpu must be two different cores out of %v", cpus)
	}
	return s, err
}

// choose returns the members of all that a comma-separated list names.
func choose(what, list string, all []string) ([]string, error) {
	names := strings.Split(strings.ToLower(strings.ReplaceAll(list, " ", "")), ",")
	for _, name := range names {
		if !slices.Contains(all, name) {
			return nil, fmt.Errorf("unknown %s %q: choose from %s", what, name, strings.Join(all, ", "))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(name string) bool { return !slices.Contains(names, name) }), nil
}

// run prints each table as soon as it is complete, so an interrupted race
// keeps what it has finished.
func run(ctx context.Context, s settings, out, progress io.Writer) error {
	t, err := newTrack(ctx, s, progress)
	if err != nil {
		return err
	}
	defer t.close()
	t.describe(ctx, out)

	failures := []error{t.race(ctx, out)}
	for _, m := range solos {
		for _, c := range t.contenders {
			if c.kind != "kwise" || !slices.Contains(s.cases, m.name) || ctx.Err() != nil {
				continue
			}
			fmt.Fprintf(out, "\n### %s: %s\n\n", c.name, m.title)
			if err := m.measure(t, ctx, c, out); err != nil {
				fmt.Fprintf(out, "\n**Failed:** %s\n", firstLine(err.Error()))
				failures = append(failures, fmt.Errorf("%s: %w", m.name, err))
			}
		}
	}
	if slices.Contains(s.cases, balanceCase) && ctx.Err() == nil {
		failures = append(failures, t.balance(ctx, out))
	}
	if ctx.Err() != nil {
		return errors.New("interrupted")
	}
	return errors.Join(failures...)
}
