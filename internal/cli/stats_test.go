package cli

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/testkit"
	"kwise/proxy"
	"kwise/stats"
)

func TestStatsChoosesAWindow(t *testing.T) {
	a := startAdminTarget(t, "")
	stats := "stats --admin " + a.address
	expectCommand(t, stats+" --last", 0, "3 of 3 up", "No window has closed", "No requests")

	a.getMany(t, 30)
	a.web().Reseed()
	a.web().SetHealthy("b", false)
	expectCommand(t, stats, 0, "2 of 3 up; b is down", "the last one that had", "30 requests")

	a.getMany(t, 7)
	expectCommand(t, stats, 0, "(open)", "7 requests")
	expectCommand(t, stats+" --last", 0, "closed by reseed", "30 requests")
	if web := commandJSON[admin.Stats](t, stats, 0).Pools["web"]; web.Current.Requests != 7 || web.History[0].Requests != 30 {
		t.Errorf("got %+v", web)
	}
}

func TestStatsCheck(t *testing.T) {
	a := startAdminTarget(t, "")
	check := "stats --check --admin " + a.address
	expectCommand(t, check, 0, "OK No problem seen, but no request has been answered yet in")

	a.web().SetHealthy("b", false)
	expectCommand(t, check, 1, "WARNING web (backend_down): b is down", "the status is not ok in web (warning)")
	expectCommand(t, "stats --admin "+a.address, 0, "WARNING web (backend_down)")
	if web := commandJSON[admin.Stats](t, check, 1).Pools["web"]; web.Status != balancer.StatusWarning {
		t.Errorf("got %+v", web.Assessment)
	}
}

// older serves a replica's reports without what releases before findings lacked.
func older(t *testing.T, address string) string {
	added := regexp.MustCompile(`"(status|findings|opinions|routing|latenc\w+|totals|attempts|failed|statuses|bytes|busy_seconds|tail_twice)":`)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		resp, err := http.Get("http://" + address + r.URL.RequestURI())
		if err != nil {
			t.Error(err)
			return
		}
		defer resp.Body.Close()
		body, _ := io.ReadAll(resp.Body)
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(added.ReplaceAll(body, []byte(`"unread":`)))
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestStatsDoesNotVouchForAnOlderRelease(t *testing.T) {
	a, b := startAdminTarget(t, ""), startAdminTarget(t, "")
	a.getMany(t, 10)
	b.getMany(t, 10)
	old := older(t, b.address)
	expectCommand(t, "stats --admin "+old, 0, "UNKNOWN", "10 requests")
	expectCommand(t, "stats --check --admin "+old, 1, "web (unknown)")
	expectCommand(t, "stats --admin "+old+","+a.address, 0, "No problem seen, but the older release on "+old, "20 requests")
	a.web().SetHealthy("b", false)
	expectCommand(t, "stats --check --admin "+old+","+a.address, 1, "On replica "+a.address+": b is down")
}

func TestRenderStatusLeadsWithTheWorstOfAllPools(t *testing.T) {
	reload := balancer.Finding{Kind: "reload_failed", Severity: balancer.StatusWarning, Summary: "Bad\x1b file."}
	down := balancer.Finding{Kind: balancer.KindPoolDown, Severity: balancer.StatusCritical, Summary: "Dead."}
	var out strings.Builder
	renderStatus(&out, map[string]balancer.Assessment{
		"api": balancer.NewAssessment(reload), "img": balancer.NewAssessment(), "web": balancer.NewAssessment(reload, down),
	}, "")
	const want = `CRITICAL  web (pool_down): Dead.
WARNING   api, web (reload_failed): Bad\x1b file.

Pool  Status    Findings
api   warning   reload_failed
img   ok
web   critical  pool_down, reload_failed
`
	if out.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &out, want)
	}
}

func TestStatsLastShowsTheBreachBehindAReseed(t *testing.T) {
	clock := testkit.NewClock(time.Unix(6000, 0))
	pool, err := balancer.New(balancer.Options{
		Secret: []byte("0123456789abcdef"), OnBreach: true, Now: clock.Now,
		Backends: []balancer.Backend{{Name: "a"}, {Name: "b"}, {Name: "c"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	sendToA := func(n int) {
		var pick balancer.Pick
		for i := 0; n > 0; i++ {
			if key := fmt.Append(nil, i); pool.Explain(key).Home == "a" {
				pool.Pick(&pick, key, clock.Now())
				pick.Done()
				n--
			}
		}
	}
	sendToA(300)
	clock.Advance(time.Minute + 200*time.Millisecond)
	sendToA(2)
	pool.Tick()
	report := pool.Report()
	if len(report.History) != 2 || report.ReseedsTotal["breach"] != 1 {
		t.Fatalf("want a breach and the window that its reseed cut, got %+v", report)
	}

	expect := func(what string, history []stats.Window, wantBreach bool) {
		t.Helper()
		var out strings.Builder
		(&statsCommand{last: true}).showWindows(&out, report.Current, history)
		for part, want := range map[string]bool{"which breached": wantBreach, "300 requests": wantBreach, "2 requests": !wantBreach} {
			if strings.Contains(out.String(), part) != want {
				t.Errorf("%s: want %q to be shown: %t, in\n%s", what, part, want, &out)
			}
		}
	}
	expect("a reseed on breach", report.History, true)
	expect("no earlier window", report.History[1:], false)
	for what, change := range map[string]func(before, last *stats.Window){
		"closed by time": func(_, last *stats.Window) { last.ClosedBy = stats.CutTime },
		"a breach too":   func(_, last *stats.Window) { last.Verdict = stats.Breach },
		"a long window":  func(_, last *stats.Window) { last.End = last.Start.Add(sliverLength) },
		"no breach":      func(before, _ *stats.Window) { before.Verdict = stats.HotKeys },
		"another seed":   func(before, _ *stats.Window) { before.SeedFingerprint = "other" },
	} {
		history := slices.Clone(report.History)
		change(&history[0], &history[1])
		expect(what, history, false)
	}
}

func TestStatsMergesAFleetAndNamesTheRest(t *testing.T) {
	var backends []proxy.Backend
	a := startAdminTarget(t, "", func(p *proxy.Pool) { backends = p.Backends })
	alike := func(p *proxy.Pool) { p.Backends = backends }
	b, c, d := startAdminTarget(t, "", alike), startAdminTarget(t, "", alike), startAdminTarget(t, "", alike)
	for _, replica := range []*adminTarget{a, b, c, d} {
		replica.getMany(t, 10)
	}
	stats := "stats --admin " + a.address + "," + b.address + " --admin " + c.address + "," + d.address
	expectCommand(t, stats, 0, "4 of 4 replicas", "40 requests, about 10 distinct keys")

	c.web().Reseed()
	d.stop()
	expectCommand(t, stats, 1, "2 of 4 replicas", "20 requests", c.address+" disagrees on seed", "--align", d.address+" is unreachable")
	if got := commandJSON[admin.FleetStats](t, stats, 1); got.Pools["web"].Current.Requests != 20 || got.Replicas[3].Error == "" ||
		got.Pools["web"].Status != balancer.StatusWarning || len(got.Pools["web"].Findings) != 2 {
		t.Errorf("got %+v", got)
	}
}
