package balancer

import (
	"bytes"
	"context"
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/stats"
)

func TestScheduleFindsTheEpochAroundAnInstant(t *testing.T) {
	for _, c := range []struct{ cron, now, start, end string }{
		{"0 3 * * *", "2030-01-02T12:00:00Z", "2030-01-02T03:00:00Z", "2030-01-03T03:00:00Z"},
		{"0 3 * * *", "2030-01-02T03:00:00Z", "2030-01-02T03:00:00Z", "2030-01-03T03:00:00Z"},
		{"0 3 * * *", "2030-01-02T02:59:59.999Z", "2030-01-01T03:00:00Z", "2030-01-02T03:00:00Z"},
		{" *\t* * * * ", "2030-01-02T12:00:59Z", "2030-01-02T12:00:00Z", "2030-01-02T12:01:00Z"},
		{"* 0 1 1 *", "2030-07-01T00:00:00Z", "2030-01-01T00:59:00Z", "2031-01-01T00:00:00Z"},
		{"@monthly", "2030-02-28T23:00:00Z", "2030-02-01T00:00:00Z", "2030-03-01T00:00:00Z"},
		{"0 0 29 2 *", "2097-01-01T00:00:00Z", "2096-02-29T00:00:00Z", "2104-02-29T00:00:00Z"},
		{"CRON_TZ=Europe/Berlin 0 4 * * *", "2030-03-31T01:00:00Z", "2030-03-30T03:00:00Z", "2030-03-31T02:00:00Z"},
	} {
		s, err := newSchedule(0, c.cron, 0)
		must(t, err)
		now, err := time.Parse(time.RFC3339, c.now)
		must(t, err)
		e := s.at(now.UnixNano())
		start, end := instant(e.start).Format(time.RFC3339), instant(e.end).Format(time.RFC3339)
		if start != c.start || end != c.end || e.number != uint64(e.start/1e9) {
			t.Errorf("%q at %s: epoch %d from %s to %s, want %s to %s", c.cron, c.now, e.number, start, end, c.start, c.end)
		}
	}
}

// TestReplicasAgreeThroughARollover compares a pool that has run for long, one
// that is never ticked, and one started afresh at each instant.
func TestReplicasAgreeThroughARollover(t *testing.T) {
	for _, o := range []Options{{Every: time.Hour}, {Cron: "0 * * * *"}} {
		o.Backends, o.Rollover = equalBackends(8), 10*time.Minute
		clock, keys := testkit.NewClock(t0.Add(-3*time.Hour)), sequential(1200)
		ticked, unticked := newPoolOn(t, clock, o), newPoolOn(t, clock, o)
		var first, last []string
		switches := make([]int, len(keys))
		for minute := -2; minute <= 12; minute += 2 {
			clock.Set(t0.Add(time.Duration(minute) * time.Minute))
			ticked.Tick()
			got := send(ticked, clock.Now(), keys)
			if moved(got, send(unticked, clock.Now(), keys)) != 0 || moved(got, send(newPoolOn(t, clock, o), clock.Now(), keys)) != 0 {
				t.Fatalf("replicas disagree at minute %d", minute)
			}
			if first == nil {
				first, last = got, got
			}
			for i := range got {
				if got[i] != last[i] {
					switches[i]++
				}
			}
			last = got
			progress := min(max(float64(minute)/10, 0), 1)
			if share := moved(first, got); math.Abs(share-progress*7/8) > 0.04 {
				t.Errorf("at minute %d, %.3f of the keys have moved, want %.3f", minute, share, progress*7/8)
			}
			if got := ticked.Report().Seed.Rollover; minute >= 0 && math.Abs(got-progress) > 1e-9 {
				t.Errorf("at minute %d the rollover is at %v, want %v", minute, got, progress)
			}
		}
		if most := slices.Max(switches); most != 1 {
			t.Errorf("a key switched %d times", most)
		}
	}
}

func TestAKeyCountsOnceForEachSeedOfARollover(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(8), Rollover: 30 * time.Second})
	p.Reseed()
	keys := slices.Repeat(sequential(1), 10)
	send(p, clock.Now(), keys)
	clock.Advance(30 * time.Second)
	send(p, clock.Now(), keys)
	w := p.Report().Current
	if w.F2 != 200 || w.FInfUpper != 10 || len(w.HotKeys) != 2 || w.HotKeys[0].Fingerprint != w.HotKeys[1].Fingerprint {
		t.Errorf("got %+v", w)
	}
}

func TestAReseedDuringARolloverMovesNoKeyAtOnce(t *testing.T) {
	o, keys := Options{Backends: equalBackends(8), Rollover: time.Minute}, sequential(1000)
	p, clock := newPool(t, o)
	for range maxChain - 1 {
		before := send(p, clock.Now(), keys)
		p.Reseed()
		if share := moved(before, send(p, clock.Now(), keys)); share != 0 {
			t.Fatalf("%v of the keys moved at once", share)
		}
		clock.Advance(5 * time.Second)
	}
	for range 20 {
		p.Reseed()
	}
	if n := len(p.state.Load().seeds); n != maxChain {
		t.Errorf("%d seeds are in use, want %d", n, maxChain)
	}
	clock.Advance(time.Minute)
	if share := moved(send(p, clock.Now(), keys), homes(mustMapping(t, o, 0, maxChain+19), keys)); share != 0 {
		t.Errorf("%v of the keys are not on the newest seed", share)
	}
}

func TestTheDrawRestartsWithEachEpoch(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(8), Every: time.Hour})
	first, second := p.Report().Seed, p.Reseed()
	clock.Advance(time.Hour)
	r := p.Report()
	if second.Epoch != first.Epoch || second.Draw != 1 || second.Fingerprint == first.Fingerprint ||
		r.Seed.Epoch != first.Epoch+1 || r.Seed.Draw != 0 || !r.Seed.NextReseed.Equal(t0.Add(2*time.Hour)) {
		t.Errorf("seeds were %+v, %+v, %+v", first, second, r.Seed)
	}
	if r.ReseedsTotal[byHand] != 1 || r.ReseedsTotal[bySchedule] != 1 {
		t.Errorf("reseeds = %v", r.ReseedsTotal)
	}
}

func TestReseedToMovesAFleetAtOneInstant(t *testing.T) {
	o, keys := Options{Backends: equalBackends(8), Every: time.Hour, Rollover: 10 * time.Second}, sequential(500)
	clock := testkit.NewClock(t0.Add(time.Minute))
	early, late := newPoolOn(t, clock, o), newPoolOn(t, clock, o)
	epoch, at, before := early.Report().Seed.Epoch, clock.Now().Add(2*time.Second), send(early, clock.Now(), keys)
	must(t, early.ReseedTo(epoch, 7, at))
	must(t, early.ReseedTo(epoch, 7, at))
	if seed := early.Report().Seed; seed.Draw != 0 || !seed.NextReseed.Equal(at) {
		t.Errorf("before the instant the seed is %+v", seed)
	}

	clock.Set(at.Add(5 * time.Second))
	during := send(early, clock.Now(), keys) // no Tick
	must(t, late.ReseedTo(epoch, 7, at))
	must(t, early.ReseedTo(epoch, 7, at))
	if share := moved(before, during); share < 0.3 || share > 0.6 || moved(during, send(late, clock.Now(), keys)) != 0 {
		t.Errorf("half way, %v of the keys have moved, or the replicas disagree", share)
	}
	if r := early.Report(); r.Seed.Draw != 7 || r.ReseedsTotal[byHand] != 1 || !r.Current.Start.Equal(at) || early.Reseed().Draw != 8 {
		t.Errorf("got %+v after %v", r.Seed, r.ReseedsTotal)
	}

	for want, err := range map[string]error{
		"not in epoch":  late.ReseedTo(epoch-1, 1, at.Add(-time.Hour)),
		"is in epoch":   late.ReseedTo(epoch, 1, t0.Add(time.Hour)),
		"an hour ahead": late.ReseedTo(epoch+2, 1, t0.Add(2*time.Hour)),
		"the limit":     late.ReseedTo(epoch, math.MaxUint64, at),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want %q", err, want)
		}
	}
	if draw := late.Report().Seed.Draw; draw != 7 {
		t.Errorf("a refused order moved the pool to draw %d", draw)
	}
}

func TestAClockThatStepsBackIsFollowed(t *testing.T) {
	o, keys := Options{Backends: equalBackends(8), Every: time.Hour}, sequential(500)
	p, clock := newPool(t, o)
	now := send(p, t0, keys)

	// Neither a request that waited nor a small step brings back the last epoch.
	if moved(now, send(p, t0.Add(-time.Minute), keys)) != 0 {
		t.Error("an old request was routed by an old seed")
	}
	clock.Advance(-500 * time.Millisecond)
	if p.Tick(); moved(now, send(p, clock.Now(), keys)) != 0 {
		t.Error("a small step changed the seed")
	}

	clock.Advance(-5 * time.Hour)
	if moved(send(p, clock.Now(), keys), send(newPoolOn(t, clock, o), clock.Now(), keys)) != 0 {
		t.Error("after a large step, the pool disagrees with a fresh one")
	}
	if w := lastClosed(t, p); w.ClosedBy != stats.CutClock || w.Requests != 1500 || w.End.Before(w.Start) {
		t.Errorf("got %+v", w)
	}
}

func TestChosenKeysGiveABreachAReseedAndAnEvenWindow(t *testing.T) {
	var log bytes.Buffer
	p, clock := newPool(t, Options{
		Backends: equalBackends(8), OnBreach: true, Cooldown: 5 * time.Minute,
		Logger: slog.New(slog.NewTextHandler(&log, nil)),
	})
	window := func(keys [][]byte) (stats.Window, uint64) {
		send(p, clock.Now(), keys)
		clock.Advance(time.Minute)
		p.Tick()
		return lastClosed(t, p), p.Report().Seed.Draw
	}
	check := func(what string, keys [][]byte, verdict stats.Verdict, draw uint64) {
		t.Helper()
		if w, got := window(keys); w.Verdict != verdict || got != draw {
			t.Errorf("%s: %s and then draw %d, want %s and draw %d: %s", what, w.Verdict, got, verdict, draw, w.Summary)
		}
	}
	check("one hot key", slices.Repeat(sequential(1), 1000), stats.HotKeys, 0)
	check("half on one key", halfHot(1000), stats.HotKeys, 0)
	chosen := keysAt(p, "b0003", 400)
	check("chosen keys", chosen, stats.Breach, 1)
	check("the same keys again", chosen, stats.Balanced, 1)
	chosen = keysAt(p, "b0003", 400)
	for range 3 {
		check("in the cool-down", chosen, stats.Breach, 1)
	}
	check("after the cool-down", chosen, stats.Breach, 2)

	for _, want := range []string{"replicas will route differently", "b0003 is the home of 400 requests", "cause=breach"} {
		if !strings.Contains(log.String(), want) {
			t.Errorf("the log lacks %q:\n%s", want, &log)
		}
	}
}

func TestBoundsCoverEveryCombinationOfOverlappingSearches(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(4), Candidates: 256, Rollover: time.Hour})
	for reseeds := 1; reseeds <= maxChain+1; reseeds++ {
		send(p, clock.Now(), slices.Repeat(sequential(3), 2))
		clock.Advance(time.Second)
		p.Reseed()
		seeds, combinations := p.state.Load().seeds, 1.0
		for _, l := range seeds {
			combinations *= float64(l.candidates)
		}
		if got := p.Report().Current.Candidates; float64(got) != combinations || len(seeds) < min(reseeds+1, 6) {
			t.Errorf("after %d reseeds, %d seeds come from %v combinations, and the bounds cover %d",
				reseeds, len(seeds), combinations, got)
		}
	}
}

func TestABreachReseedsOnlyIfAskedAndOnlyItsOwnSeed(t *testing.T) {
	for _, onBreach := range []bool{false, true} {
		p, clock := newPool(t, Options{Backends: equalBackends(8), OnBreach: onBreach})
		send(p, t0, keysAt(p, "b0000", 200))
		if onBreach {
			p.Reseed()
		}
		clock.Advance(time.Minute)
		p.Tick()
		if r := p.Report(); r.History[0].Verdict != stats.Breach || r.ReseedsTotal[byBreach] != 0 {
			t.Errorf("verdict %s, reseeds %v", r.History[0].Verdict, r.ReseedsTotal)
		}
	}
}

func TestOrdinaryTrafficRarelyRaisesAnAlarm(t *testing.T) {
	p, clock := newPool(t, Options{Backends: risingBackends(12), Risk: testRisk, Every: time.Minute, History: 200})
	keys, r := sequential(1000), rand.New(rand.NewPCG(1, 2))
	windows := trials(200, 40)
	for range windows {
		send(p, clock.Now(), keys[:1+r.IntN(1<<r.IntN(10))])
		clock.Advance(time.Minute)
	}
	alarms := 0
	for _, w := range p.Report().History {
		if w.Verdict != stats.Balanced {
			alarms++
		}
	}
	if float64(alarms) > testRisk*float64(windows) {
		t.Errorf("%d of %d windows of distinct keys were not called balanced", alarms, windows)
	}
}

// nextFifths sends a stream as five epochs, and returns the mean max/mean of the
// last four. Each is measured under a seed that only the one before could choose.
func nextFifths(t *testing.T, requests [][]byte, o Options) (mean float64) {
	o.Backends, o.Every = equalBackends(8), time.Minute
	p, clock := newPool(t, o)
	for i := range 5 {
		send(p, clock.Now(), requests[i*len(requests)/5:(i+1)*len(requests)/5])
		clock.Advance(time.Minute)
		p.Tick()
	}
	for _, w := range p.Report().History[1:] {
		if w.Candidates != o.Candidates {
			t.Fatalf("a window's bounds allow for %d candidates, want %d", w.Candidates, o.Candidates)
		}
		mean += maxOverMean(w) / 4
	}
	return mean
}

func TestSearchEvensTheFollowingWindow(t *testing.T) {
	for _, c := range []struct {
		source
		want float64
	}{{blog, 1.35}, {shop, 1.18}, {blogTwin, 1.35}, {shopTwin, 1.18}} {
		t.Run(c.name, func(t *testing.T) {
			requests, r, secrets := c.small(t), rand.New(rand.NewPCG(11, 12)), trials(20, 2)
			var plain, searched float64
			for range secrets {
				secret := randomSecret(r)
				plain += nextFifths(t, requests, Options{Secret: secret, Candidates: 1}) / float64(secrets)
				searched += nextFifths(t, requests, Options{Secret: secret, Candidates: 256}) / float64(secrets)
			}
			t.Logf("mean max/mean over %d secrets: %.3f without the search, %.3f with 256 candidates", secrets, plain, searched)
			if searched > c.want || searched >= plain {
				t.Errorf("max/mean = %.3f, want at most %v and below %.3f", searched, c.want, plain)
			}
		})
	}
}

// With its three busiest keys pinned to one backend, a pool is evenest under a seed
// that gives that backend few of the others.
func TestSearchCountsPinnedLoad(t *testing.T) {
	keys, r := testkit.Zipf(3, 6000, 60, 0.3), rand.New(rand.NewPCG(13, 14))
	var pins []Pin
	for _, key := range slices.SortedFunc(slices.Values(summarise(keys).keys), busiestFirst)[:3] {
		pins = append(pins, Pin{Key: string(key.Key), Backend: "b0000"})
	}
	for _, closed := range []bool{false, true} {
		const secrets = 5
		var load float64
		for range secrets {
			p, clock := newPool(t, Options{Backends: equalBackends(8), Candidates: 256, Pins: pins, Secret: randomSecret(r)})
			if send(p, t0, keys); closed {
				clock.Advance(time.Minute)
			}
			p.Reseed()
			send(p, clock.Now(), keys)
			load += float64(p.Report().Current.Backends[0].Served) * 8 / float64(len(keys)) / secrets
		}
		if load > 1.3 {
			t.Errorf("window closed: %v; the backend with the pins served %.2f times the mean", closed, load)
		}
	}
}

func busiestFirst(a, b stats.KeyCount) int { return int(b.Requests) - int(a.Requests) }

func TestSearchOnDemandTriesFreshDrawsAndKeepsKeysPrivate(t *testing.T) {
	var log bytes.Buffer
	p, _ := newPool(t, Options{Backends: equalBackends(8), Candidates: 50, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	if seed := p.Reseed(); seed.Draw != 1 || p.Report().Current.Candidates != 1 {
		t.Errorf("with no keys to search on, got %+v", seed)
	}
	keys := testkit.Zipf(1, 2000, 100, 1)
	for _, first := range []uint64{2, 52} {
		send(p, t0, keys)
		if draw := p.Reseed().Draw; draw < first || draw >= first+50 || p.Report().Current.Candidates != 50 {
			t.Errorf("took draw %d, want one of the 50 from %d", draw, first)
		}
	}
	send(p, t0, keys)
	if all := asJSON(t, p.Report()) + string(p.Tallies()[0].Sketch) + log.String(); strings.Contains(all, "key-") {
		t.Error("a key was shown")
	}
	if !strings.Contains(log.String(), "replicas will route differently") {
		t.Errorf("the log does not warn: %s", &log)
	}
}

func TestRunTicksUntilCancelled(t *testing.T) {
	p, clock := newPool(t, Options{Backends: equalBackends(2), SlowStart: -1})
	p.Eject("b0000", time.Second)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { p.Run(ctx); close(done) }()
	clock.Advance(time.Second)
	testkit.Eventually(t, "the ejection to end", func() bool { return p.Report().Backends[0].State == StateUp })
	cancel()
	<-done
}
