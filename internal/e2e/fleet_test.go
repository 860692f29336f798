//go:build linux

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/internal/admin"
	"kwise/internal/testkit"
	"kwise/stats"
)

func (f fleet) merged() stats.Fleet {
	f[0].t.Helper()
	return decode[admin.FleetStats](f[0].t, f.succeed("stats", "--json")).Pools["web"].Fleet
}

// refuse runs a command that must exit with 1, and returns its complaint.
func (f fleet) refuse(args ...string) string {
	f[0].t.Helper()
	p := f.command(args...)
	if status := p.Wait(); status != 1 {
		f[0].t.Fatalf("kwise %v: got exit status %d, want 1", args, status)
	}
	return p.Log()
}

func TestFleetMatchesOneProcessOnARecordedTrace(t *testing.T) {
	checkFleet(t, testkit.Trace(t, "shop-products"))
}

func TestFleetMatchesOneProcessOnZipfKeys(t *testing.T) {
	checkFleet(t, testkit.Zipf(3, 18_000, 10_000, 0.8))
}

// checkFleet sends the keys round robin to three replicas, and all of them to a
// fourth process. Early on comes a scheduled reseed, and then a restart.
func checkFleet(t *testing.T, keys [][]byte) {
	const early, absent = 3000, 3000 // requests before the reseed, and without the third replica
	backends, window := startBackends(t, 8), oneWindow()
	withLead(t, 2*time.Second, func(lead time.Duration) bool {
		period, reseed := periodEndingIn(lead)
		file := config(backends, window, fmt.Sprintf("reseed: {every: %v}", period))
		alone, replicas := run(t, file), fleet{run(t, file), run(t, file), run(t, file)}
		want, got := alone.replay(keys[:early]), replicas.replay(keys[:early])
		if !time.Now().Before(reseed) {
			return false
		}
		sleepUntil(reseed)
		sameWindow(t, "before the reseed", keys[:early], replicas.merged().History[0], alone.report().History[0])

		replicas[2].Kill()
		got = append(got, replicas[:2].replay(keys[early:early+absent])...)
		replicas[2].start()
		got = append(got, replicas.replay(keys[early+absent:])...)
		want = append(want, alone.replay(keys[early:])...)
		t.Logf("the replicas and the lone process disagreed on %d of %d requests", differences(got, want), len(keys))
		if differences(got, want) != 0 {
			t.Error("want 0")
		}

		merged := replicas.merged()
		sameWindow(t, "after the reseed and the restart", keys[early:], merged.Current, alone.report().Current)
		old := merged.History[0]
		if merged.Current.Epoch != old.Epoch+1 || merged.Current.Replicas != 3 {
			t.Errorf("got epoch %d after %d from %d replicas, want the next from 3", merged.Current.Epoch, old.Epoch, merged.Current.Replicas)
		}
		// A replica keeps nothing, so the restart took its part of the history.
		if old.Replicas != 2 || old.Requests != early*2/3 {
			t.Errorf("the old window has %d requests from %d replicas, want %d from 2", old.Requests, old.Replicas, early*2/3)
		}
		return true
	})
}

// sameWindow wants equality, except in what depends on the hot keys' error. That
// adds up over replicas, so their moment limit need not be the lone process's: each
// lies a little above the one that exact counts of the window's keys give.
func sameWindow(t *testing.T, when string, keys [][]byte, merged, alone stats.Window) {
	t.Helper()
	exact := func(w stats.Window) string {
		var hashed, served []uint64
		for _, b := range w.Backends {
			hashed, served = append(hashed, b.Hashed), append(served, b.Served)
		}
		return fmt.Sprintf("seed %s, %d requests, F0 %d, F2 %.0f, variance %.1f, Chebyshev limit %.1f, %s, hashed %v, served %v",
			w.SeedFingerprint, w.Requests, w.DistinctKeys, w.F2, w.Variance, w.Bounds.Chebyshev.Limit, w.Verdict, hashed, served)
	}
	least, limits := exactMomentLimit(keys, alone), []float64{merged.Bounds.Moment.Limit, alone.Bounds.Moment.Limit}
	t.Logf("%s: %s; moment limit %.1f merged, %.1f alone and %.1f exact", when, exact(merged), limits[0], limits[1], least)
	if exact(merged) != exact(alone) {
		t.Errorf("the lone process has %s", exact(alone))
	}
	if slices.Min(limits) < least || slices.Max(limits) > 1.05*least {
		t.Error("want moment limits from the exact one to 5% above it")
	}
	if merged.HotKeys[0].Fingerprint != alone.HotKeys[0].Fingerprint {
		t.Errorf("want one hottest key; got %+v and %+v", merged.HotKeys[0], alone.HotKeys[0])
	}
}

func exactMomentLimit(keys [][]byte, w stats.Window) float64 {
	requests, keysWith := map[string]uint64{}, map[uint64]uint64{}
	for _, key := range keys {
		requests[string(key)]++
	}
	for _, f := range requests {
		keysWith[f]++
	}
	profile := stats.NewProfile(keysWith)
	return profile.Evaluate(w.Backends, w.Premise).Bounds.Moment.Limit
}

func TestFleetReseedsTogether(t *testing.T) {
	t.Parallel()
	keys, file := distinctKeys(1000), config(startBackends(t, 8), oneWindow())
	var replicas fleet
	var before []string
	withLead(t, time.Second, func(lead time.Duration) bool {
		replicas = fleet{run(t, file), run(t, file), run(t, file)}
		before = replicas.agree(keys)
		reseed := replicas.command("reseed", "--delay", lead.String(), "--json")
		if reseed.Wait() != 0 {
			wantText(t, "the failure", reseed.Log(), "no answer in time")
			return false
		}
		move := decode[admin.Move](t, reseed.Output())
		for _, k := range replicas {
			if w := k.report().Current; w.Draw != 1 || !w.Start.Equal(move.At) {
				t.Errorf("%s has draw %d since %v, want 1 since %v", k.admin, w.Draw, w.Start, move.At)
			}
		}
		return true
	})
	after := replicas.agree(keys)
	t.Logf("3 replicas took draw 1 at one instant, which moved %d of %d keys", differences(before, after), len(keys))
	if differences(before, after) < len(keys)*3/4 {
		t.Error("want about 7/8 of them")
	}

	// A restart forgets a draw that was not scheduled.
	replicas[1].restart()
	wantText(t, "kwise stats", replicas.refuse("stats"), replicas[1].admin+" disagrees on seed", "--align")
	replicas.succeed("reseed", "--align")
	if moved := differences(after, replicas.agree(keys)); moved != 0 || len(replicas.merged().Replicas) != 3 {
		t.Errorf("aligning moved %d keys; want 0, and a report from all 3", moved)
	}
}

func TestFleetNamesTheOddReplica(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 4)
	odd, dead := run(t, config(backends[1:])), &instance{admin: reserveAddress(t)}
	replicas := fleet{odd, run(t, config(backends)), run(t, config(backends)), dead}
	complaint := replicas.refuse("stats")
	t.Log(strings.TrimSpace(complaint))
	wantText(t, "kwise stats", complaint, odd.admin+" disagrees on backends", "lacks "+backends[0].name, dead.admin+" is unreachable")

	wantText(t, "kwise reseed", replicas.refuse("reseed"), dead.admin, "No replica was changed")
	if slices.ContainsFunc(replicas[:3], func(k *instance) bool {
		seed := k.report().Seed
		return seed.Draw != 0 || !seed.NextReseed.IsZero()
	}) {
		t.Error("a replica took a reseed that could not reach them all")
	}
}
