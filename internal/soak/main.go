//go:build linux

// Soak builds kwise, drives it with mixed traffic and injected faults, and checks every
// byte at both ends. It runs on Linux, and uses only loopback.
//
//	go run ./internal/soak -duration 10m -seed 1 [-procs 2] [-race]
//
// All that a request and its response hold, and any fault that befalls them, derives
// from the seed and the request's id. Timing does not, so a seed repeats the
// requests but not their interleaving.
//
// The time is divided into rounds. After each, kwise must come to rest, and its
// counters and access log must agree with what the clients saw. Upgrades happen in the
// first two rounds only, so that one process lives long enough to show a leak. The other
// rounds have stalled neighbours, and an ordeal takes the third.
//
// The exit status is 1 after a violation, and 2 if the test could not be run.
package main

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	rounds        = 6
	upgradeRounds = 2
	ordealRound   = 3
	shownPerKind  = 5
	minDuration   = 10 * time.Second
)

// settings is what the flags choose.
type settings struct {
	duration    time.Duration
	seed        uint64
	procs, rate int
	race        bool
	ordeal      string
}

// soak is one run.
type soak struct {
	settings
	dir  string
	host netip.Addr // of its listeners

	pools, httpPools []*pool
	grpcPool         *pool
	proxy            *proxy
	began            time.Time

	lastID    atomic.Uint64
	exchanges sync.Map // of this round, by id

	mu         sync.Mutex
	violations map[string]int
	tally      map[string]int
	slowest    *exchange // of the untouched requests
}

func parseFlags() (s settings) {
	flag.DurationVar(&s.duration, "duration", time.Minute, "how long the traffic lasts; the checks between rounds add about 30s")
	flag.Uint64Var(&s.seed, "seed", rand.Uint64N(1e9), "what the requests and faults derive from")
	flag.IntVar(&s.procs, "procs", 0, "kwise's GOMAXPROCS; 0 leaves it to kwise")
	flag.BoolVar(&s.race, "race", false, "build kwise with the race detector")
	flag.IntVar(&s.rate, "rate", 400, "most requests a second")
	flag.StringVar(&s.ordeal, "ordeal", "", "fds (few descriptors), stop (SIGSTOP for 20 s), pipe (blocked output) or disk (no room for the log)")
	flag.Parse()
	switch {
	case flag.NArg() > 0:
		check(fmt.Errorf("%q is not a flag; see -help", flag.Arg(0)))
	case s.duration < minDuration:
		check(fmt.Errorf("-duration must be at least %v", minDuration))
	case s.rate < 1 || s.procs < 0:
		check(errors.New("-rate must be positive, and -procs not negative"))
	case s.ordeal != "" && ordeals[s.ordeal] == nil:
		check(fmt.Errorf("-ordeal must be one of %v", slices.Sorted(maps.Keys(ordeals))))
	}
	return s
}

func main() {
	s := &soak{settings: parseFlags(), violations: map[string]int{}, tally: map[string]int{}}
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	go func() { check(errors.New((<-interrupts).String())) }()
	// With an address of its own, no other run can take the port of a backend that restarts.
	pid := os.Getpid()
	s.host = netip.AddrFrom4([4]byte{127, 1 + byte(pid>>16), byte(pid >> 8), byte(pid)})
	s.dir = must(os.MkdirTemp("", "kwise-soak-"))
	binary := s.build()

	s.began = time.Now()
	s.say("seed %d, %v, GOMAXPROCS %d, race detector %t", s.seed, s.duration, s.procs, s.race)
	s.startBackends()
	s.proxy = startProxy(s, binary)
	s.run()
	s.proxy.stop()
	os.Exit(s.report())
}

func (s *soak) run() {
	audit := newAudit(s)
	for round := 1; round <= rounds && s.proxy.alive(); round++ {
		end := time.Now().Add(s.duration / rounds)
		var work sync.WaitGroup
		work.Go(func() { s.traffic(round, end) })
		if round == ordealRound && s.ordeal != "" {
			work.Go(func() { ordeals[s.ordeal](s, end) })
		} else {
			work.Go(func() { s.chaos(round, end) })
		}
		work.Wait()
		audit.round(round)
	}
	audit.memory()
	for _, kind := range required {
		if s.counted(kind) == 0 {
			s.violation("untested", "there were no %s", kind)
		}
	}
}

func (s *soak) report() (status int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.tally)) {
		fmt.Printf("%12d  %s\n", s.tally[name], name)
	}
	if s.slowest != nil {
		fmt.Printf("the slowest untouched request took %v: %v\n", s.slowest.took(), s.slowest)
	}
	if len(s.violations) > 0 {
		fmt.Printf("FAIL: seed %d, %d requests, violations %v; logs are in %s\n", s.seed, s.tally["requests"], s.violations, s.dir)
		return 1
	}
	_ = os.RemoveAll(s.dir)
	fmt.Printf("ok: seed %d, %d requests\n", s.seed, s.tally["requests"])
	return 0
}

func (s *soak) say(format string, args ...any) {
	fmt.Printf("%6.1fs %s\n", time.Since(s.began).Seconds(), fmt.Sprintf(format, args...))
}

func (s *soak) violation(kind, format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.violations[kind]++
	if s.violations[kind] <= shownPerKind {
		s.say("VIOLATION (%s) %s", kind, fmt.Sprintf(format, args...))
	}
}

func (s *soak) count(name string, n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tally[name] += n
}

func (s *soak) counted(name string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tally[name]
}

// freeAddress returns one that nothing listens on.
func (s *soak) freeAddress() string {
	l := must(net.Listen("tcp", s.host.String()+":0"))
	defer l.Close()
	return l.Addr().String()
}

// within reports whether ok comes true in time.
func within(limit time.Duration, ok func() bool) bool {
	for end := time.Now().Add(limit); !ok(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(end) {
			return false
		}
	}
	return true
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "soak cannot run:", err)
		killProxies()
		os.Exit(2)
	}
}
