//go:build linux

package e2e

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"kwise/balancer"
)

func TestRefusedReloadChangesNothing(t *testing.T) {
	t.Parallel()
	backends, keys := startBackends(t, 5), distinctKeys(200)
	k := run(t, config(backends[:4]))
	homes, kept := k.replay(keys), k.connect()

	// Each file would also add a backend, if any of it were applied.
	grown := config(backends)
	cases := []struct {
		config string
		want   []string
	}{
		{config(backends, "reseeed: {every: 1h}"), []string{"kwise.yaml:12:", "reseeed", "did you mean"}},
		{config(backends, "stats: {risk: 2}"), []string{"kwise.yaml:12:", "stats.risk"}},
		{config(backends, "pins: absent.csv"), []string{"kwise.yaml:12:", "absent.csv"}},
		{grown + "access_log: {path: absent/access.log}\n", []string{"kwise.yaml:12:", "access_log.path"}},
		{grown[:len(grown)-10], []string{"kwise.yaml:"}},
		{"", []string{"kwise.yaml"}},
		{grown + "limits: {max_head_bytes: 2KiB}\n", []string{"limits.max_head_bytes", "needs a restart"}},
		{strings.Replace(grown, "127.0.0.1:0", reserveAddress(t), 1), []string{"kwise.yaml:1: listen", "needs a restart"}},
	}
	for i, tc := range cases {
		k.save(tc.config)
		k.Signal(syscall.SIGHUP)
		wantText(t, "the log", k.AwaitLog(2*i+1, `msg="reload failed`), tc.want...)
		answer := k.expect(http.MethodPost, "/reload", http.StatusUnprocessableEntity)
		t.Log(strings.ReplaceAll(strings.TrimSpace(answer), k.file, "kwise.yaml"))
		wantText(t, "the answer", answer, tc.want...)

		k.expect(http.MethodGet, "/readyz", http.StatusOK)
		must(t, kept.get(keys[0]).err)
		if moved := differences(homes, k.replay(keys)); moved != 0 {
			t.Errorf("the refused file moved %d keys", moved)
		}
	}
	if got := k.metric(`kwise_config_reloads_total{result="failure"}`); got != 2*len(cases) {
		t.Errorf("counted %d failed reloads, want %d", got, 2*len(cases))
	}

	k.reload(config(backends, "slow_start: off"))
	must(t, kept.get(keys[0]).err)
	if differences(homes, k.replay(keys)) == 0 {
		t.Error("the mended file moved no key to its new backend")
	}
}

func TestDrainReturnsOnceTheBackendIsIdle(t *testing.T) {
	t.Parallel()
	backends, keys := startBackends(t, 4), distinctKeys(400)
	file := config(backends, "slow_start: 100ms")
	k := run(t, file)
	homes, held, target := k.replay(keys), k.connect(), backends[0]
	for i, home := range homes {
		if home == target.name {
			held.send(http.MethodGet, pathHold, keys[i])
			break
		}
	}
	awaitHeld(t, backends, 1)

	drain := fleet{k}.command("drain", target.name)
	drain.AwaitLog(1, "with 1 in flight")
	k.reload(file)
	answers := k.replay(keys)
	for i, backend := range answers {
		if backend == target.name || homes[i] != target.name && backend != homes[i] {
			t.Fatalf("key %s went from %s to %s while %s was draining", keys[i], homes[i], backend, target.name)
		}
	}
	time.Sleep(500 * time.Millisecond) // two of the command's polls
	if !drain.Running() {
		t.Fatalf("kwise drain returned with a request in flight: %s", drain.Output())
	}

	target.release()
	if backend, status := held.mustReceive(t), drain.Wait(); backend != target.name || status != 0 {
		t.Errorf("got an answer from %s and exit status %d, want %s and 0", backend, status, target.name)
	}
	report := k.report()
	t.Logf("%d of %d keys were diverted; %s", report.DivertedTotal["draining"], len(keys), strings.TrimSpace(drain.Output()))
	if b := report.Backends[0]; b.State != balancer.StateDraining || b.InFlight != 0 || int(report.DivertedTotal["draining"]) != differences(homes, answers) {
		t.Errorf("got %+v; want it draining and idle, and %d diversions", b, differences(homes, answers))
	}

	fleet{k}.succeed("drain", target.name, "--undo")
	k.awaitUp(0)
	if moved := differences(homes, k.replay(keys)); moved != 0 {
		t.Errorf("%d keys are not home after --undo", moved)
	}
}

func TestSIGTERMFinishesWhatItCanByTheDeadline(t *testing.T) {
	t.Parallel()
	withLead(t, time.Second, func(deadline time.Duration) bool {
		backends := startBackends(t, 2)
		k := run(t, config(backends, "pins: {prompt: b00, stuck: b01}")+"shutdown: {deadline: "+deadline.String()+"}\n")
		k.expect(http.MethodGet, "/readyz", http.StatusOK)
		idle, prompt, unanswered, halfway := k.connect(), k.connect(), k.connect(), k.connect()
		must(t, idle.get([]byte("prompt")).err)
		prompt.send(http.MethodGet, pathHold, []byte("prompt"))
		unanswered.send(http.MethodGet, pathHold, []byte("stuck"))
		halfway.send(http.MethodGet, pathHalf, []byte("stuck"))
		awaitHeld(t, backends, 3)
		_, err := halfway.in.Peek(1)
		must(t, err)

		signalled := time.Now()
		k.Signal(syscall.SIGTERM)
		idleEnd := idle.receive()
		ready, _, readyErr := k.call(http.MethodGet, "/readyz")
		backends[0].release()
		finished := prompt.receive()
		prompt.close()
		idle.close()
		if time.Since(signalled) >= deadline {
			return false
		}
		if ready != http.StatusServiceUnavailable {
			t.Errorf("/readyz: got %d and error %v, want 503", ready, readyErr)
		}
		if !errors.Is(idleEnd.err, io.EOF) {
			t.Errorf("the idle connection ended as %+v, want it closed", idleEnd)
		}
		if finished.err != nil || !finished.closing {
			t.Errorf("the request in flight ended as %+v, want a whole response with Connection: close", finished)
		}

		cut, broken := unanswered.receive(), halfway.receive()
		cutAfter, status := time.Since(signalled), k.Wait()
		t.Logf("deadline %v: after %v the unanswered request got %q and the half-answered one %q; exit status %d",
			deadline, cutAfter.Round(time.Millisecond), cut.err, broken.err, status)
		if cut.err == nil || !errors.Is(broken.err, errBodyBroken) || cutAfter < deadline || status != 0 {
			t.Error("want both to fail visibly, no sooner than the deadline, and exit status 0")
		}
		// The default deadline and every other timeout are longer than this.
		if cutAfter > deadline+25*time.Second {
			t.Error("the deadline was not what ended them")
		}
		wantText(t, "the log", k.Log(), "closed 2 connections")
		return true
	})
}

func TestDeadBackendNeedsNoHealthSection(t *testing.T) {
	t.Parallel()
	backends := append(startBackends(t, 3), newBackend("dead", reserveAddress(t)))
	k, keys := run(t, config(backends)), distinctKeys(1000)
	fleet{k}.each(len(keys), func(i int, clients []*client) error {
		clients[0].send(http.MethodPost, "/", keys[i])
		return clients[0].receive().err
	})
	report := k.report()
	dead := report.Backends[3]
	t.Logf("%d POSTs and no failure; the dead backend was the home of %d; diverted %v", len(keys), dead.HashedTotal, report.DivertedTotal)
	if by := report.DivertedTotal; by["down"] == 0 || by["down"]+by["retry"]+by["slow_start"] != dead.HashedTotal {
		t.Error("want it ejected, and each of its requests diverted once")
	}
}
