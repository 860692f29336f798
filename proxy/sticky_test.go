package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"kwise/proxy"
)

func withSticky(s proxy.Sticky) tweak { return withPool(func(p *proxy.Pool) { p.Sticky = s }) }

var stickyCookie = withSticky(proxy.Sticky{Cookie: "kw"})

// cookieOf returns what a browser would send back after a response.
func cookieOf(m message) string {
	pair, _, _ := strings.Cut(m.get("Set-Cookie"), ";")
	return pair
}

func TestSticky_SetsItsCookieOnceBesideTheBackends(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Set-Cookie", "app=1")
			w.Header().Set("Cache-Control", "max-age=60")
			fmt.Fprint(w, r.Header.Get("Cookie"))
		}, stickyCookie)
		first, _ := rig.fetch(rig.request("GET", "/", nil), 200)
		cookies := first.Cookies()
		if len(cookies) != 2 {
			t.Fatalf("got the cookies %v", cookies)
		}
		attributes := "; Path=/; HttpOnly; SameSite=Lax"
		if p.front.secure() {
			attributes = "; Path=/; HttpOnly; Secure; SameSite=Lax"
		}
		equal(t, "cookie", cookies[1].Raw, "kw="+cookies[1].Value+attributes)
		equal(t, "Cache-Control", fmt.Sprint(first.Header["Cache-Control"]), "[max-age=60 private]")

		req := rig.request("GET", "/", nil)
		req.AddCookie(cookies[0])
		req.AddCookie(cookies[1])
		second, sent := rig.fetch(req, 200)
		equal(t, "the backend's view", sent, req.Header.Get("Cookie"))
		equal(t, "later fields", fmt.Sprint(second.Header["Set-Cookie"], second.Header["Cache-Control"]), "[app=1] [max-age=60]")
		equal(t, "sticky requests", rig.member("b0").StickyTotal, 1)
	})
}

func TestSticky_Attributes(t *testing.T) {
	const viaTLS = "X-Forwarded-Proto: https"
	type attributes struct {
		sticky      proxy.Sticky
		field, want string
		trusted     bool
	}
	onCases(t, map[string]attributes{
		"all": {
			sticky: proxy.Sticky{Cookie: "kw", Path: "/app", Domain: "example.com", MaxAge: time.Hour, SameSite: proxy.SameSiteStrict, Secure: proxy.SecureAlways, Scriptable: true},
			want:   "Path=/app; Domain=example.com; Max-Age=3600; Secure; SameSite=Strict",
		},
		"cross-site":            {sticky: proxy.Sticky{Cookie: "kw", SameSite: proxy.SameSiteNone}, want: "Path=/; HttpOnly; Secure; SameSite=None"},
		"prefixed":              {sticky: proxy.Sticky{Cookie: "__Host-kw"}, want: "Path=/; HttpOnly; Secure; SameSite=Lax"},
		"TLS at a proxy":        {proxy.Sticky{Cookie: "kw"}, viaTLS, "Path=/; HttpOnly; Secure; SameSite=Lax", true},
		"the client's own word": {proxy.Sticky{Cookie: "kw"}, viaTLS, "Path=/; HttpOnly; SameSite=Lax", false},
		"never secure":          {proxy.Sticky{Cookie: "kw", Secure: proxy.SecureNever}, viaTLS, "Path=/; HttpOnly; SameSite=Lax", true},
	}, func(t *testing.T, c attributes) {
		tweaks, field := []tweak{withSticky(c.sticky)}, "Accept: */*"
		if c.trusted {
			tweaks = append(tweaks, withTrusted("127.0.0.0/8"))
		}
		if c.field != "" {
			field = c.field
		}
		p, _ := startPool(t, 2, tweaks...)
		w := p.dial()
		first := w.send(request("GET /", field)).message()
		equal(t, "Set-Cookie", first.get("Set-Cookie"), cookieOf(first)+"; "+c.want)
		renewed := w.send(request("GET /", field, "Cookie: "+cookieOf(first))).message().get("Set-Cookie") == first.get("Set-Cookie")
		equal(t, "renewed", renewed, c.sticky.MaxAge > 0)
	})
}

func TestSticky_IgnoresForgedAndForeignCookies(t *testing.T) {
	p, _ := startPool(t, 2, stickyCookie)
	other, _ := startPool(t, 2, stickyCookie, withPool(func(p *proxy.Pool) { p.Balancer.Secret = []byte("the secret of another site") }))
	w := p.dial()
	own, foreign := cookieOf(w.ask(p.keyFor("b1"))), cookieOf(other.dial().ask(other.keyFor("b1")))
	visit := func(cookies string) message {
		return w.send(request("GET /", "X-Key: "+p.keyFor("b0"), "Cookie: "+cookies)).message()
	}
	for _, cookie := range []string{foreign, "kw=b1", "kw=", "kw", own + "A", own[:len(own)-1], "x" + own, "kw=" + strings.Repeat("\xff", 4000)} {
		if got := visit(cookie); got.body != "b0" || cookieOf(got) == "" {
			t.Errorf("with %.40q, %s answered and set %q", cookie, got.body, cookieOf(got))
		}
	}
	if got := visit("a=b; " + foreign + "; " + own); got.body != "b1" || cookieOf(got) != "" {
		t.Errorf("with its own cookie behind a foreign one, %s answered and set %q", got.body, cookieOf(got))
	}
}

func TestSticky_MovesASessionWhoseBackendRefuses(t *testing.T) {
	p, _ := startPool(t, 2, stickyCookie)
	w := p.dial()
	old := cookieOf(w.ask(p.keyFor("b0")))
	p.reload(withPool(func(p *proxy.Pool) { p.Backends[0].Address = deadAddr(t) }))
	moved := w.send(request("POST /", "Cookie: "+old, lengthOf(""))).message()
	equal(t, "backend", moved.body, "b1")

	p.reload()
	equal(t, "backend once the first is back", w.send(request("GET /", "X-Key: "+p.keyFor("b0"), "Cookie: "+cookieOf(moved))).message().body, "b1")
}

func TestSticky_SetsItsCookieOnAnUpgrade(t *testing.T) {
	client, server := newRawRig(t, direct, stickyCookie).open(upgradeRequest)
	server.head()
	server.send(upgradeResponse)
	if got := client.head(); got.status() != 101 || !strings.HasPrefix(cookieOf(got), "kw=") {
		t.Errorf("got %+v", got)
	}
}

func TestSticky_RefusesACookieThatBrowsersWouldDrop(t *testing.T) {
	for want, s := range map[string]proxy.Sticky{
		`Cookie: "" is not`:           {Path: "/"},
		`Cookie: "a b" is not`:        {Cookie: "a b"},
		`Path: "app" is not`:          {Cookie: "kw", Path: "app"},
		`Path: "/\r\nX: y" is not`:    {Cookie: "kw", Path: "/\r\nX: y"},
		`Domain: "a.test; x" is not`:  {Cookie: "kw", Domain: "a.test; x"},
		"MaxAge: must be from 1s":     {Cookie: "kw", MaxAge: time.Millisecond},
		"Secure: browsers refuse":     {Cookie: "kw", SameSite: proxy.SameSiteNone, Secure: proxy.SecureNever},
		"Cookie: browsers refuse a c": {Cookie: "__Host-kw", Path: "/app"},
	} {
		pool := newPool("web", proxy.Backend{Address: "127.0.0.1:1"})
		pool.Sticky = s
		err := proxy.Options{Listeners: []proxy.Listener{{Address: "127.0.0.1:0"}}, Pools: []proxy.Pool{pool}}.Validate()
		if err == nil || !strings.Contains(err.Error(), "Pools.0.Sticky."+want) {
			t.Errorf("%+v: got %v, want %q", s, err, want)
		}
	}
}
