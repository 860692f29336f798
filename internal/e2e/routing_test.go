//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/internal/admin"
	"kwise/internal/testkit"
	"kwise/stats"
)

func TestDistinctKeysSpreadEvenlyAndStayPut(t *testing.T) {
	backends, keys, window := startBackends(t, 16), distinctKeys(100_000), oneWindow()
	k := run(t, config(backends, window))
	homes := k.replay(keys)
	var fullest int64
	for _, b := range backends {
		fullest = max(fullest, b.requests.Load())
	}
	w := k.report().Current
	t.Logf("%d distinct keys on %d backends: max/mean %.4f, verdict %s", w.Requests, len(backends), maxOverMean(w), w.Verdict)
	if int(w.Requests) != len(keys) || int64(w.MaxLoad) != fullest || maxOverMean(w) > 1.05 || w.Verdict != stats.Balanced {
		t.Errorf("got max_load %d; want the backends' own %d, within 1.05 of the mean and balanced", w.MaxLoad, fullest)
	}

	slices.Reverse(backends)
	moved := differences(homes, run(t, config(backends, window)).replay(keys))
	t.Logf("a second process with the list reversed disagrees on %d of %d keys", moved, len(keys))
	if moved != 0 {
		t.Error("want 0")
	}

	removed, orphans, strays := backends[5].name, 0, 0
	k.reload(config(slices.Delete(backends, 5, 6), window))
	for i, now := range k.replay(keys[:20_000]) {
		switch {
		case now == removed:
			t.Fatalf("%s still gets requests", removed)
		case homes[i] == removed:
			orphans++
		case homes[i] != now:
			strays++
		}
	}
	t.Logf("removing %s moved its %d keys of 20000, and %d others", removed, orphans, strays)
	if strays != 0 {
		t.Error("want no others")
	}
}

// agree asks every member for every key, and the first member once more. A key
// switches once and at one instant, so whenever that falls, the answers may
// change at most once along the way and never change back. It returns the last.
func (f fleet) agree(keys [][]byte) []string {
	f[0].t.Helper()
	last := make([]string, len(keys))
	f.each(len(keys), func(i int, clients []*client) error {
		var answers []string
		for j := range len(f) + 1 {
			r := clients[j%len(f)].get(keys[i])
			if r.err != nil {
				return r.err
			}
			answers, last[i] = append(answers, r.backend), r.backend
		}
		if len(slices.Compact(slices.Clone(answers))) > 2 {
			return errors.New("the processes disagree: " + strings.Join(answers, ", "))
		}
		return nil
	})
	return last
}

func TestProcessesAgreeThroughARollover(t *testing.T) {
	t.Parallel()
	backends, keys := startBackends(t, 16), distinctKeys(2500)
	withLead(t, 2*time.Second, func(lead time.Duration) bool {
		period, start := periodEndingIn(lead)
		rollover := 2 * lead
		progress := func() float64 { return float64(time.Since(start)) / float64(rollover) }
		file := config(backends, fmt.Sprintf("reseed: {every: %v, rollover: %v}", period, rollover))
		f := fleet{run(t, file), run(t, file)}
		before := f.agree(keys)
		if progress() >= 0 {
			return false
		}

		// A third process starts in the rollover, and never had the old seed.
		sleepUntil(start.Add(rollover / 4))
		f = append(f, run(t, file))
		from, during, to := progress(), f.agree(keys), progress()
		if to > 0.8 {
			return false
		}

		sleepUntil(start.Add(rollover))
		after := f.agree(keys)
		for i, key := range keys {
			if during[i] != before[i] && during[i] != after[i] {
				t.Fatalf("key %s went to %s, %s and %s: it switched twice", key, before[i], during[i], after[i])
			}
		}
		moved := differences(before, after)
		share := float64(differences(before, during)) / float64(moved)
		t.Logf("agreed on %d keys before, during and after; %d moved, %.2f of them when %.2f to %.2f of the rollover had passed",
			len(keys), moved, share, from, to)
		// Both margins are over six standard deviations.
		if moved < len(keys)*9/10 || share < from-0.06 || share > to+0.06 {
			t.Error("want about 15/16 of the keys to move, at an even pace")
		}
		return true
	})
}

func TestReseedingUnderLoadLosesNothing(t *testing.T) {
	const reseeds = 10
	backends := startBackends(t, 8)
	k := run(t, config(backends, windowOf(500*time.Millisecond), "reseed: {every: 700ms, rollover: 200ms}"))
	load := startLoad(k, http.MethodGet)
	for range reseeds {
		load.await(2000)
		fleet{k}.succeed("reseed")
	}
	testkit.Eventually(t, "two scheduled reseeds", func() bool { return k.report().ReseedsTotal["schedule"] >= 2 })
	sent, failed := load.stop()

	report := k.report()
	t.Logf("%d requests sent, %d failed, %d counted in %d windows; reseeds %v",
		sent, len(failed), counted(report), len(windows(report)), report.ReseedsTotal)
	if len(failed) > 0 {
		t.Errorf("the first failure: %v", failed[0].err)
	}
	if counted(report) != sent || report.ReseedsTotal["manual"] != reseeds {
		t.Errorf("want every request counted once, and %d manual reseeds", reseeds)
	}
	for i, b := range backends {
		var hashed, served uint64
		for _, w := range windows(report) {
			hashed, served = hashed+w.Backends[i].Hashed, served+w.Backends[i].Served
		}
		if own := uint64(b.requests.Load()); hashed != own || served != own || report.Backends[i].ServedTotal != own {
			t.Errorf("%s counted %d, but its windows have %d hashed and %d served, and its total is %d",
				b.name, own, hashed, served, report.Backends[i].ServedTotal)
		}
	}
}

func TestPinsOutlastReseedsAndFailOver(t *testing.T) {
	t.Parallel()
	const reseeds = 3
	backends := append(startBackends(t, 3), newBackend("pinned", reserveAddress(t)))
	target := backends[3].startProcess(t, false)
	keys := distinctKeys(400)
	pinned, free := keys[:200], keys[200:]
	rows := "key,backend\n"
	for _, key := range pinned {
		rows += string(key) + ",pinned\n"
	}
	pins := filepath.Join(t.TempDir(), "pins.csv")
	must(t, os.WriteFile(pins, []byte(rows), 0o600))
	k := run(t, config(backends, oneWindow(), "pins: "+pins, "health: {eject_for: 100ms}", "slow_start: 100ms"))
	atHome := slices.Repeat([]string{"pinned"}, len(pinned))

	homes := k.replay(free)
	for range reseeds {
		fleet{k}.succeed("reseed")
		now := k.replay(free)
		strays, moved, w := differences(atHome, k.replay(pinned)), differences(homes, now), k.report().Current
		t.Logf("draw %d moved %d of %d pinned keys and %d of %d others; its window has %d pinned and %d hashed",
			w.Draw, strays, len(pinned), moved, len(free), w.Pinned, w.Requests)
		if strays != 0 || moved < len(free)/2 || int(w.Pinned) != len(pinned) || int(w.Requests) != len(free) {
			t.Error("want only the others to move, and the two kinds counted apart")
		}
		homes = now
	}
	if e := decode[admin.Explanation](t, fleet{k}.succeed("explain", "--json", string(pinned[0]))); !e.Pinned || e.Home != "pinned" {
		t.Errorf("kwise explain does not show the pin: %+v", e)
	}

	target.Kill()
	for i, backend := range k.replay(pinned) {
		if order := k.explain(pinned[i]).Order; backend != order[1] {
			t.Fatalf("key %s failed over to %s, want the second of %v", pinned[i], backend, order)
		}
	}
	t.Logf("with their backend killed, all %d pinned keys went to the next in their order", len(pinned))

	backends[3].startProcess(t, false)
	k.awaitUp(3)
	if strays := differences(atHome, k.replay(pinned)); strays != 0 {
		t.Errorf("%d pinned keys did not return to their restarted backend", strays)
	}
}
