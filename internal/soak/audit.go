//go:build linux

package main

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// audit checks kwise between rounds.
type audit struct {
	s          *soak
	fds        int // at the start
	goroutines float64
	pid        int64   // at the last check
	before     metrics // likewise
	logRead    map[uint64]int
	torn       bool      // one line may be, as in any log
	heaps      []float64 // one process's, after each round
}

func newAudit(s *soak) *audit {
	a := &audit{s: s, pid: s.proxy.pid.Load(), logRead: map[uint64]int{}}
	for range 4 {
		a.before = a.scrape()
		if fds := len(a.descriptors()); a.fds == 0 || fds < a.fds {
			a.fds = fds
		}
		if n := a.before.sum("go_goroutines"); a.goroutines == 0 || n < a.goroutines {
			a.goroutines = n
		}
	}
	s.say("at rest: %d descriptors, %v goroutines", a.fds, a.goroutines)
	return a
}

// round judges the exchanges of a round that has ended, and the state that it left kwise in.
func (a *audit) round(round int) {
	s := a.s
	var now metrics
	if s.proxy.alive() {
		now = a.awaitRest()
	}
	lines := a.readLog()
	sameProcess := a.pid == s.proxy.pid.Load()
	logWhole := now != nil && s.ordeal != "pipe" && (!sameProcess || now.sum("kwise_access_log_dropped_lines_total") == a.before.sum("kwise_access_log_dropped_lines_total"))
	n := 0
	defer s.exchanges.Clear()
	for _, value := range s.exchanges.Range {
		x := value.(*exchange)
		line := lines[x.id]
		s.count(a.judge(x, line), 1)
		a.checkSession(x)
		a.cover(x, line)
		if logWhole {
			a.compare(x, line)
		}
		s.count("requests", 1)
		s.count("MB checked by clients", (x.gotBytes+int(mix(x.id)%1e6))/1e6)
		n++
	}
	if now == nil {
		return
	}
	a.reports(now)
	if !sameProcess {
		a.heaps = nil
	} else if logWhole {
		a.counters(now, lines)
	}
	cpu, heap := a.idleCPU(), a.liveHeap()
	a.pid, a.before, a.heaps = s.proxy.pid.Load(), now, append(a.heaps, heap)
	s.say("round %d: %d requests; then %.1f%% CPU, heap %.2f MiB, resident %.0f MiB, %v ejections, %v log lines dropped", round, n, cpu, heap/(1<<20),
		now.sum("process_resident_memory_bytes")/(1<<20), now.sum("kwise_ejections_total"), now.sum("kwise_access_log_dropped_lines_total"))
}

// judge reports any violation in an exchange that has ended, and names its outcome.
func (a *audit) judge(x *exchange, line *logLine) string {
	s := a.s
	x.mu.Lock()
	defer x.mu.Unlock()
	violation := func(kind string) string {
		s.violation(kind, "%v: at %.1fs, after %v, the client had status %d and %d bytes (relayed %t, error %v); %d arrivals; log %+v",
			x, x.start.Sub(s.began).Seconds(), x.took(), x.gotStatus, x.gotBytes, x.relayed, x.err, x.arrivals, line)
		return "violations"
	}
	whole := x.relayed && x.err == nil
	_, cut := x.stopAt(x.response, dieInBody, hangInBody)
	upset, ordeal := x.pool.upsets.overlap(x.start, x.end), s.proxy.ordeals.overlap(x.start, x.end)
	ownAnswer := func(status int) bool { return !x.relayed && x.gotStatus == status }
	switch {
	case errors.Is(x.err, errWrong):
		return violation("corrupt")
	case x.method == "POST" && x.processed > 1, x.refused && x.arrivals > 0:
		return violation("twice")
	case x.alarm.rang.Load(), line != nil && strings.HasSuffix(line.Error, "_timeout") && !x.stalls() && !ordeal:
		return violation("hang")
	case !x.tunnel && (whole && cut || errors.Is(x.err, errShort) && (!upset || x.response.framing != byClose)):
		return violation("truncated")
	case ownAnswer(http.StatusInternalServerError):
		return violation("crash")
	case whole && !x.faulty() && x.touched == "":
		if !ordeal && x.held == nil && (s.slowest == nil || x.took() > s.slowest.took()) {
			s.slowest = x
		}
		return "whole"
	case whole:
		return "whole, despite a fault"
	case x.faulty():
		return "failed by its fault: " + string(x.fault)
	case x.touched != "":
		return "failed with its connection: " + x.touched
	case x.refused && (x.client[:2] == "h1" || s.proxy.upgrades.overlap(x.start, x.end)):
		return "not taken, after Connection: close or GOAWAY"
	case x.pool.mayShed && ownAnswer(http.StatusServiceUnavailable) && x.processed == 0:
		return "shed by a full queue"
	case x.pool.h2 && ownAnswer(http.StatusBadGateway) && x.processed == 0 && x.request.size > 1<<20:
		return "refused by a backend after over 1 MiB"
	case x.pool.rough && !x.pool.h2 && ownAnswer(http.StatusBadGateway) && !x.replayable() && x.arrivals <= 1 && (x.arrivals == 0 || x.fault == busyOnce):
		return "failed by an idle close, and not repeatable"
	case upset:
		return "failed by a backend's restart"
	case ordeal && line != nil:
		return fmt.Sprintf("failed in the ordeal: %d %s", x.gotStatus, line.Error)
	case ordeal:
		return "failed in the ordeal, with no line"
	}
	return violation("harmed")
}

// checkSession checks that a request with a sticky cookie went to the backend that set it.
func (a *audit) checkSession(x *exchange) {
	if !x.pool.sessions || !x.relayed || x.session.cookie == "" || a.s.proxy.ordeals.overlap(x.start, x.end) {
		return
	}
	home := x.pool.backends[slices.IndexFunc(x.pool.backends, func(b *backend) bool { return b.name == x.session.backend })]
	switch {
	case x.gotFrom == home.name:
		a.s.count(keptSessions, 1)
	case home.forcedOut.overlap(x.start, x.end):
		a.s.count("sessions moved by a forced drain", 1)
	default:
		a.s.violation("session", "%v belongs to %s, and went to %s", x, home.name, x.gotFrom)
	}
}

// The kinds of traffic without which a run has not tested what it claims to.
const (
	keptSessions = "requests that kept their session"
	wholeCalls   = "whole gRPC calls"
	wholeTunnels = "whole tunnels"
	resumed      = "stalled neighbours that ended whole"
)

var required = []string{keptSessions, wholeCalls, wholeTunnels, resumed}

// cover counts an exchange under the kinds that it is of.
func (a *audit) cover(x *exchange, line *logLine) {
	if !x.relayed || x.err != nil {
		return
	}
	for kind, is := range map[string]bool{
		wholeCalls: x.pool.grpc, wholeTunnels: x.tunnel, resumed: x.held != nil,
		"requests diverted by max_imbalance": line != nil && line.Diverted == "imbalance",
	} {
		if is {
			a.s.count(kind, 1)
		}
	}
}
