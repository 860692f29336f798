//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"kwise/internal/testkit"
)

// A storm has this many rounds, each with a reload and a reseed.
const rounds = 20

// storm is kwise under load in front of four backend processes, of which the
// first is the victim.
type storm struct {
	*instance
	backends  []*backend
	processes []*testkit.Process // every one there has been
	victim    *testkit.Process

	sent    int
	failed  []reply
	unheard reply // of a request that the victim had read when it was killed
	halfway reply // of one that it had begun to answer
}

// config differs in every generation: in a weight, in the hash family, in how
// connections are pooled, and in a response header that names it.
func (s *storm) config(generation int, window string) string {
	s.backends[1].weight = 1 + generation%2
	return config(s.backends, window,
		"pins: {doomed: "+s.backends[0].name+"}",
		"health: {eject_for: 200ms}", "slow_start: 200ms",
		"hash: {family: "+[]string{"polynomial", "gf2", "matrix"}[generation%3]+"}",
		fmt.Sprintf("connections: {max_idle: %d}", 64+generation/4),
	) + fmt.Sprintf("routes: [{pool: web, response_headers: {set: {X-Generation: '%d'}}}]\n", generation)
}

func runStorm(t *testing.T, method string, requests int) *storm {
	s, window := new(storm), oneWindow()
	for i := range 4 {
		b := newBackend(backendName(i), reserveAddress(t))
		s.backends, s.processes = append(s.backends, b), append(s.processes, b.startProcess(t, i == 0))
	}
	s.victim = s.processes[0]
	s.instance = run(t, s.config(0, window))

	load := startLoad(s.instance, method)
	var servedBeforeRestart uint64
	for round := 1; round <= rounds; round++ {
		load.await(requests / rounds / 2)
		s.reload(s.config(round, window))
		if got := s.ask("which generation").generation; got != strconv.Itoa(round) {
			t.Fatalf("after reload %d, a response came from generation %q", round, got)
		}
		s.sent++

		load.await(requests / rounds / 2)
		switch round {
		case rounds / 3:
			s.killVictim(method)
		case rounds * 2 / 3:
			s.processes = append(s.processes, s.backends[0].startProcess(t, false))
			servedBeforeRestart = s.report().Backends[0].ServedTotal
		}
		s.expect(http.MethodPost, "/reseed", http.StatusOK)
	}
	s.awaitUp(0)
	load.await(1000)
	sent, failed := load.stop()
	s.sent, s.failed = s.sent+sent, failed

	report := s.report()
	reloads, regained := s.metric(`kwise_config_reloads_total{result="success"}`), report.Backends[0].ServedTotal-servedBeforeRestart
	t.Logf("%d %ss, %d counted; %d reloads; reseeds %v; diverted %v; the victim served %d after its restart",
		s.sent, method, counted(report), reloads, report.ReseedsTotal, report.DivertedTotal, regained)
	if s.sent < requests || counted(report) != s.sent || reloads != rounds || report.ReseedsTotal["manual"] != rounds || regained < 100 {
		t.Errorf("want %d requests or more, all counted, %d reloads and manual reseeds, and the victim back at work", requests, rounds)
	}
	if !s.brokeOff(s.halfway) {
		t.Errorf("the response that the kill interrupted ended as %+v, want a broken body", s.halfway)
	}
	return s
}

// killVictim leaves nothing to luck: besides what the load has there, the victim
// dies with one request unanswered and one half answered.
func (s *storm) killVictim(method string) {
	unheard, halfway := s.connect(), s.connect()
	unheard.send(method, pathHold, []byte("doomed"))
	halfway.send(method, pathHalf, []byte("doomed"))
	s.sent += 2
	_, err := halfway.in.Peek(1)
	must(s.t, err)
	testkit.Eventually(s.t, "the victim to read a request", func() bool {
		return strings.Contains("\n"+s.victim.Output(), "\n"+unheard.id+"\n")
	})
	s.victim.Kill()
	s.unheard, s.halfway = unheard.receive(), halfway.receive()
}

// brokeOff reports whether r was under way from the victim when it failed.
func (s *storm) brokeOff(r reply) bool {
	return errors.Is(r.err, errBodyBroken) && r.backend == s.backends[0].name
}

func TestStormFailsNoGET(t *testing.T) {
	s := runStorm(t, http.MethodGet, 200_000)
	if s.unheard.err != nil {
		t.Errorf("the GET that the victim left unanswered was not retried: %v", s.unheard.err)
	}
	var underWay, misdelivered, other int
	for _, r := range s.failed {
		switch {
		case s.brokeOff(r):
			underWay++
			continue
		case errors.Is(r.err, errMisdelivered):
			misdelivered++
		default:
			other++
		}
		t.Error(r.err)
	}
	t.Logf("%d responses broke off with the victim, besides the one held for that; %d misdelivered; %d other failures", underWay, misdelivered, other)
	if underWay > connections {
		t.Errorf("only %d responses can have been under way", connections)
	}
}

func TestStormDeliversNoPOSTTwice(t *testing.T) {
	s := runStorm(t, http.MethodPost, 30_000)
	if s.unheard.status != http.StatusBadGateway {
		t.Errorf("the POST that the victim left unanswered ended as %+v, want 502", s.unheard)
	}
	for _, r := range s.failed {
		if r.status != http.StatusBadGateway && !s.brokeOff(r) {
			t.Error(r.err)
		}
	}
	delivered, twice := map[string]bool{}, 0
	for _, p := range s.processes {
		for id := range strings.Lines(p.Output()) {
			if delivered[id] {
				twice++
			}
			delivered[id] = true
		}
	}
	posts := s.sent - rounds // each round's generation was asked for by GET
	t.Logf("of %d POSTs, %d were delivered, %d of them twice; %d failed with the victim, besides the two held for that",
		posts, len(delivered), twice, len(s.failed))
	if twice != 0 || len(delivered) < posts-len(s.failed) || len(delivered) > posts {
		t.Error("want none delivered twice, and every one that succeeded delivered")
	}
	// A POST fails only on a connection that the victim had open.
	if len(s.failed) > 2*connections {
		t.Errorf("want at most %d failures", 2*connections)
	}
}
