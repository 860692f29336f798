package admin

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/stats"
)

const markup = `<img src=x onerror="document.title='ran'">`

// TestDashboard shares one browser among its parts, which each open a tab.
func TestDashboard(t *testing.T) {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testkit.FindTool(t, "chromium", "chromium-browser", "google-chrome")),
		chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		// Two names lead to loopback, as a rebound one would, and no other resolves.
		chromedp.Flag("host-resolver-rules", "MAP kwise.test 127.0.0.1, MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	defer cancel()
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	defer cancel()
	browser, cancel := chromedp.NewContext(ctx)
	defer cancel()
	if err := chromedp.Do(browser); err != nil {
		t.Fatal(err)
	}

	for name, part := range map[string]func(*testing.T, tab){
		"figures match stats":        figuresMatchStats,
		"the worst pool leads":       theWorstPoolLeads,
		"served load has its limit":  servedLoadHasItsLimit,
		"caches have hit rates":      cachesHaveHitRates,
		"markup is text":             markupIsText,
		"200 backends fit a phone":   manyBackendsFitAPhone,
		"token and keyboard":         tokenAndKeyboard,
		"another origin is shut out": anotherOriginIsShutOut,
		"a rebound name is shut out": reboundNameIsShutOut,
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := chromedp.NewContext(browser)
			defer cancel()
			part(t, tab{t, ctx})
		})
	}
}

type tab struct {
	t   *testing.T
	ctx context.Context
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func evaluate[T any](b tab, expression string) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
	if err != nil {
		b.t.Fatalf("%s: %v", expression, err)
	}
	return value
}

// texts returns the text of each element that a selector finds.
func (b tab) texts(selector string) []string {
	return evaluate[[]string](b, fmt.Sprintf(`[...document.querySelectorAll(%q)].map(e => e.textContent)`, selector))
}

// await waits for the text of the selected elements, joined by "|", to hold part.
func (b tab) await(selector, part string) {
	b.t.Helper()
	testkit.Eventually(b.t, fmt.Sprintf("%q in %s", part, selector), func() bool {
		return strings.Contains(strings.Join(b.texts(selector), "|"), part)
	})
}

// wantNumbers compares figures, which the page rounds to within one.
func (b tab) wantNumbers(selector string, want ...float64) {
	b.t.Helper()
	texts := b.texts(selector)
	if !slices.EqualFunc(texts, want, func(text string, want float64) bool {
		got, err := strconv.ParseFloat(strings.ReplaceAll(regexp.MustCompile(`[\d,.]+`).FindString(text), ",", ""), 64)
		return err == nil && math.Abs(got-want) < 1
	}) {
		b.t.Errorf("%s shows %q, want %v", selector, texts, want)
	}
}

func (b tab) wantWindow(w stats.Window) {
	b.t.Helper()
	b.await("#summary", w.Summary)
	b.wantNumbers("#requests, #distinct, #maximum", float64(w.Requests), float64(w.DistinctKeys), float64(w.MaxLoad))
	b.wantNumbers("#variance, #variance-note", w.Variance, w.ExpectedVariance)
	b.wantNumbers("#bounds tr:nth-child(4) td:nth-child(n+3)", w.Bounds.Chebyshev.LimitOne, w.Bounds.Moment.LimitOne)
	b.wantNumbers("#bounds tr:last-child td:nth-child(n+3)", w.Bounds.Chebyshev.Limit, w.Bounds.Moment.Limit)
	b.wantNumbers("#bounds tr:is(:nth-child(2), :nth-child(3)) td:nth-child(2)", 50, 100*w.Bounds.Markov.TailOne)
	b.wantNumbers("[data-level=moment] .strong, [data-level=maximum] .strong, [data-level=mean] .strong",
		w.Bounds.Moment.Limit, float64(w.MaxLoad), w.Backends[0].Expected)
	b.await("[data-level=markov]", "none")
	b.await("#hot-keys td", fmt.Sprintf("%s|%s|%d", w.HotKeys[0].Fingerprint, w.HotKeys[0].Backend, w.HotKeys[0].Requests))

	// Bars and rules are measured against the line of the maximum.
	height := func(selector string) []float64 {
		return evaluate[[]float64](b, fmt.Sprintf(`{
			const box = s => [...document.querySelectorAll("#load-chart " + s)].map(e => e.getBBox());
			const zero = box(".grid")[0].y, top = box(".rule.maximum")[0].y;
			box(%q).map(b => Math.round((zero - b.y) / (zero - top) * %d));
		}`, selector, w.MaxLoad))
	}
	var hashed, served []float64
	for _, backend := range w.Backends {
		hashed, served = append(hashed, float64(backend.Hashed)), append(served, float64(backend.Served))
	}
	b.wantNumbers("#backends td:nth-child(3)", hashed...)
	b.wantNumbers("#backends td:nth-child(4)", served...)
	for selector, want := range map[string][]float64{".bar.hashed": hashed, ".bar.served": served, ".rule.moment": {math.Round(w.Bounds.Moment.Limit)}} {
		if got := height(selector); !slices.Equal(got, want) {
			b.t.Errorf("%s is drawn at %v, want %v", selector, got, want)
		}
	}
}

func figuresMatchStats(t *testing.T, b tab) {
	r := newRig(t, func(s *setup) { s.web().Balancer.Every = 24 * time.Hour })
	r.send(testkit.Zipf(1, 300, 500, 0.7)...)
	console := chromedp.Console(b.ctx)
	b.do(chromedp.EmulateViewport(1280, 900), chromedp.Navigate("http://"+r.host))
	b.await("#requests", "300")

	// The page follows by itself.
	must(r.client.Reseed(t.Context(), ""))
	must(r.client.SetDraining(t.Context(), "", "b1", true))
	r.send(testkit.Zipf(2, 400, 500, 0.7)...)
	b.await("#requests", "400")
	report := must(r.client.PoolStats(t.Context(), "")).Pools["web"]
	b.wantWindow(report.Current)
	b.await("#health, #health-note", "2 of 3|1 draining")
	b.await("#hash", report.Seed.Fingerprint)
	b.await("#reseed", report.Seed.NextReseed.Local().Format(time.TimeOnly))
	if points, reseeds := b.texts("#history-chart .point"), b.texts("#history-chart .reseed"); len(points) != 1 || len(reseeds) != 1 {
		t.Errorf("the history has %d points and %d reseeds, want one of each", len(points), len(reseeds))
	}
	b.do(chromedp.Click(chromedp.CSS("#older")))
	b.wantWindow(report.History[0])

	// A script error, or a fetch that the policy blocked, would be on the console.
	evaluate[bool](b, `console.log("the end"), true`)
	for message, err := range console {
		if err != nil || message.Text == "the end" {
			break
		}
		t.Errorf("on the console: %s", message.Text)
	}

	r.stop()
	b.await("#problem:not([hidden])", "No report from kwise")
}

func theWorstPoolLeads(t *testing.T, b tab) {
	r := newRig(t, withSecondPool)
	api := r.proxy.Pools()[0]
	b.do(chromedp.EmulateViewport(1280, 900), chromedp.Navigate("http://"+r.host))
	b.await("#headline, #finding", "No problem seen so far|No request has been answered yet in api, web.")

	r.web().SetHealthy("b1", false)
	b.await("#status-name, #headline, #pool-name", "Warning|Pool web: b1 is down|web")
	b.await("#pools label", "apiOK, idle|webb1 is down")

	// A pool that was chosen stays on show, under the worst finding of all.
	b.do(chromedp.Click(chromedp.CSS("#pools label:last-child")))
	api.Raise(balancer.Finding{Kind: "on_fire", Severity: balancer.StatusCritical, Summary: markup})
	b.await("#status-name, #headline, #finding, #pool-name", "Critical|Pool api: On fire|"+markup+"|web")
	b.await("#findings li", "b1 is down. ")
	b.await("title", "(critical) web")
	if bottom := evaluate[float64](b, `document.querySelector("#bounds").getBoundingClientRect().bottom`); bottom > 900 {
		t.Errorf("the bounds end %v pixels down, off the first screen", bottom)
	}

	api.Withdraw("on_fire")
	r.web().SetHealthy("b1", true)
	b.await("#status-name", "OK")
	r.stop()
	b.await("#problem:not([hidden])", "No report from kwise")
	if evaluate[bool](b, `document.querySelector("#status").checkVisibility()`) {
		t.Error("the page still says OK with kwise gone")
	}
}

func servedLoadHasItsLimit(t *testing.T, b tab) {
	r := newRig(t, func(s *setup) { s.web().Balancer.MaxImbalance, s.web().Balancer.ShowKeys = 1.5, true })
	r.send(slices.Repeat([][]byte{[]byte(markup)}, 61)...)
	spread := r.web().Report().Current.Spread[0]
	where := fmt.Sprintf("%s (%d)", spread.To[0].Backend, spread.To[0].Requests)
	b.do(chromedp.Navigate("http://" + r.host))
	b.await("section:not([hidden]) #spread td", fmt.Sprintf("%s|%s|%d|%s", markup, spread.Home, spread.Moved, where))
	b.wantNumbers("#backends td:nth-child(5), [data-level=guarantee] .strong", 63, 63, 63, 63)
	b.await("#guarantee:not([hidden])", "to 63.")
	b.do(chromedp.SendKeys(chromedp.CSS("#key"), markup+kb.Enter))
	b.await("#explanation", "Spread to"+where)
}

func cachesHaveHitRates(t *testing.T, b tab) {
	r := newRig(t, withCaches(t), func(s *setup) { s.resize(1) })
	r.send([]byte("nothing"))
	b.do(chromedp.Navigate("http://" + r.host))
	b.await("#failed-note", "of 1 attempts")
	if shown := b.texts("[data-cached]:not([hidden])"); len(shown) > 0 {
		t.Errorf("a pool without hits or misses shows %q", shown)
	}
	r.send([]byte("hit"), []byte("hit"), []byte("hit"))
	b.await("[data-cached]:not([hidden]) #hit-rate", "75%")
	b.wantNumbers("#backends td:nth-child(7)", 75)
}

func markupIsText(t *testing.T, b tab) {
	r := newRig(t, func(s *setup) {
		s.resize(1)
		s.web().Backends[0].Name = "<b>" + markup
		s.web().Balancer.ShowKeys, s.web().Balancer.Rollover = true, time.Hour
	})
	r.web().Reseed()
	r.send([]byte(markup), []byte(markup), []byte("a\u202eb"), []byte("a\u202eb"))
	b.do(chromedp.Navigate("http://" + r.host))
	b.await("#hot-keys td:first-child", markup)
	b.await("#hot-keys td:first-child", `a\u{202e}b`)
	b.await("#backends td:first-child", "<b>"+markup)
	b.await("#reseed", "Rollover: ")
	b.do(chromedp.SendKeys(chromedp.CSS("#key"), markup+kb.Enter))
	b.await("#explanation", r.web().Explain([]byte(markup)).Fingerprint)
	if made, title := b.texts("main img, main b"), b.texts("title"); len(made) > 0 || title[0] != "web · kwise" {
		t.Errorf("the markup made %d elements, and the title is %q", len(made), title)
	}
}

func manyBackendsFitAPhone(t *testing.T, b tab) {
	r := newRig(t, func(s *setup) { s.resize(200) })
	r.send(testkit.Zipf(1, 200, 500, 0.7)...)
	r.web().SetHealthy("b177", false)
	b.do(chromedp.EmulateViewport(360, 740), chromedp.Navigate("http://"+r.host))
	b.await("#backends tr:first-child td", "b177|down")
	bars, rows := b.texts("#load-chart .bar.served"), b.texts("#backends tr")
	if width := evaluate[int](b, `document.documentElement.scrollWidth`); width > 360 || len(bars) != 200 || len(rows) != 200 {
		t.Errorf("the page is %d pixels wide, with %d bars and %d rows", width, len(bars), len(rows))
	}
}

func tokenAndKeyboard(t *testing.T, b tab) {
	r := newRig(t, beyondLoopback, withSecondPool)
	r.send([]byte("k"), []byte("k"), []byte("k"))
	r.web().Reseed()
	b.do(chromedp.Navigate("http://" + strings.Replace(r.host, "127.0.0.1", "kwise.test", 1)))
	b.await("#sign-in:has(#token:focus)", "needs its token")
	b.do(chromedp.KeyEvent("wrong" + kb.Enter))
	b.await("#sign-in-error", "not the token")
	b.do(chromedp.KeyEvent(testToken + kb.Enter))
	b.await("title", "api")

	// Signing in leaves the focus on the pools, and Tab reaches the rest.
	b.do(chromedp.KeyEvent(kb.ArrowDown))
	b.await("title", "web")
	b.do(chromedp.KeyEvent(kb.Tab + kb.Enter))
	b.await("#requests", "3")
	b.do(chromedp.KeyEvent(strings.Repeat(kb.Tab, 5) + "k" + kb.Enter))
	b.await("#explanation", r.web().Explain([]byte("k")).Fingerprint)
}

func anotherOriginIsShutOut(t *testing.T, b tab) {
	r := newRig(t)
	other := serve(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><body>") })
	b.do(chromedp.Navigate("http://" + other))
	const attempts = `(async base => {
		const worked = [];
		const attempt = (name, promise) => promise.then(() => worked.push(name), () => {});
		const add = (tag, properties) => new Promise((onload, onerror) =>
			document.body.append(Object.assign(document.createElement(tag), properties, { onload, onerror })));
		for (const path of ["/stats", "/metrics", "/explain?key=k"]) {
			await attempt("read " + path, fetch(base + path).then(r => r.text()));
		}
		await attempt("script", add("script", { src: base + "/stats" }));
		await attempt("image", add("img", { src: base + "/dashboard/icon.svg" }));
		await attempt("fetch", fetch(base + "/reseed", { method: "POST", mode: "no-cors" }));

		await add("iframe", { name: "frame", src: base + "/" });
		await new Promise(onload => {
			document.querySelector("iframe").onload = onload;
			const form = Object.assign(document.createElement("form"), { method: "POST", action: base + "/drain?backend=b0", target: "frame" });
			document.body.appendChild(form).submit();
		});
		return worked;
	})(%q)`
	if worked := evaluate[[]string](b, fmt.Sprintf(attempts, "http://"+r.host)); len(worked) > 0 {
		t.Errorf("from another port, these worked: %q", worked)
	}
	if report := r.web().Report(); report.Seed.Draw != 0 || report.Backends[0].State != balancer.StateUp {
		t.Errorf("another page changed the pool to draw %d and state %s", report.Seed.Draw, report.Backends[0].State)
	}

	// The attempts are sound: from the admin server's own origin, one works.
	b.do(chromedp.Navigate("http://" + r.host))
	evaluate[bool](b, `fetch("/reseed", { method: "POST", mode: "no-cors" }).then(r => r.ok)`)
	wantDraws(t, 1, r)
}

// reboundNameIsShutOut asks as a page would once its name leads to the admin
// server: from the same origin, and passing itself off as a scraper.
func reboundNameIsShutOut(t *testing.T, b tab) {
	for listener, r := range map[string]*rig{"on loopback": newRig(t, withToken), "beyond it": newRig(t, beyondLoopback)} {
		b.do(chromedp.Navigate("http://" + strings.Replace(r.host, "127.0.0.1", "rebound.test", 1)))
		r.admin.SetToken("") // which only the one on loopback accepts
		got := evaluate[[]int](b, `Promise.all([["GET", "/metrics"], ["GET", "/stats"], ["POST", "/reseed"]].map(([method, path]) =>
			fetch(path, { method, referrerPolicy: "no-referrer", headers: { "User-Agent": "Prometheus", "Accept-Language": "" } }).then(r => r.status)))`)
		if got[0] != http.StatusForbidden || slices.Min(got) < http.StatusUnauthorized {
			t.Errorf("%s: statuses %v, want refusals", listener, got)
		}
		wantDraws(t, 0, r)
	}
}
