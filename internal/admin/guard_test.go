package admin

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"kwise/balancer"
)

var (
	privateRoutes = []string{
		"GET /stats", "GET /tallies", "GET /explain?key=k", "POST /explain?key=k", "POST /reseed", "POST /reload",
		"GET /drain?backend=b0", "POST /drain?backend=b0", "DELETE /drain?backend=b0",
	}
	openRoutes   = []string{"GET /metrics", "GET /healthz", "GET /readyz"}
	staticRoutes = []string{"GET /", "GET /dashboard/app.js"}
)

func TestGuardByClassOfRoute(t *testing.T) {
	const (
		bearer  = "Authorization: Bearer " + testToken
		rebound = "Host: rebound.example:9090"
		ok      = http.StatusOK
		who     = http.StatusUnauthorized
		no      = http.StatusForbidden
	)
	plain := func(*setup) {}
	for _, c := range []struct {
		name                  string
		listener              func(*setup)
		headers               []string
		private, open, static int
	}{
		{"curl", plain, nil, ok, ok, ok},
		{"localhost through a tunnel", plain, []string{"Host: LocalHost:1234"}, ok, ok, ok},
		{"IPv6 address", plain, []string{"Host: [::1]"}, ok, ok, ok},
		{"the dashboard", plain, []string{"Host: localhost:1", "Origin: http://localhost:1", "Sec-Fetch-Site: same-origin"}, ok, ok, ok},
		{"the address bar", plain, []string{"Sec-Fetch-Site: none"}, ok, ok, ok},
		{"another site", plain, []string{"Sec-Fetch-Site: cross-site"}, no, no, no},
		{"another port", plain, []string{"Sec-Fetch-Site: same-site"}, no, no, no},
		{"another port, by Origin alone", plain, []string{"Host: localhost:1", "Origin: http://localhost:2"}, no, no, no},
		{"a sandboxed frame", plain, []string{"Origin: null"}, no, no, no},
		{"a frame", plain, []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: iframe"}, no, no, no},
		{"a link", plain, []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"}, no, no, ok},
		{"a rebound name", plain, []string{rebound, "Origin: http://rebound.example:9090"}, no, no, no},
		{"a name that starts like ours", plain, []string{"Host: localhost.rebound.example"}, no, no, no},
		{"a name that starts like an address", plain, []string{"Host: 127.0.0.1.rebound.example"}, no, no, no},

		{"loopback, no token sent", withToken, nil, who, ok, ok},
		{"loopback, a name", withToken, []string{rebound}, who, no, ok},
		{"loopback, a name and the token", withToken, []string{rebound, bearer}, ok, ok, ok},

		{"no token", beyondLoopback, nil, who, ok, ok},
		{"the token", beyondLoopback, []string{bearer}, ok, ok, ok},
		{"the token, scheme in lower case", beyondLoopback, []string{"Authorization: bearer " + testToken}, ok, ok, ok},
		{"part of the token", beyondLoopback, []string{bearer[:len(bearer)-1]}, who, ok, ok},
		{"an empty token", beyondLoopback, []string{"Authorization: Bearer"}, who, ok, ok},
		{"another scheme", beyondLoopback, []string{"Authorization: Basic " + testToken}, who, ok, ok},
		{"the token from another site", beyondLoopback, []string{bearer, "Origin: http://other.example"}, no, no, no},
		{"a scraper by name", beyondLoopback, []string{"Host: kwise.example", "User-Agent: Prometheus/3.0.0"}, who, ok, ok},
		{"a browser by name", beyondLoopback, []string{rebound, "User-Agent: Mozilla/5.0"}, who, no, ok},
		{"a browser that hides its agent", beyondLoopback, []string{rebound, "User-Agent: Prometheus", "Accept-Language: "}, who, no, ok},
		{"the dashboard by name", beyondLoopback, []string{"Host: kwise.example", "Origin: http://kwise.example", bearer}, ok, ok, ok},
	} {
		t.Run(c.name, func(t *testing.T) {
			reloads := make(chan struct{}, 1)
			r := newRig(t, c.listener, func(s *setup) {
				s.admin.Reload = func() error { reloads <- struct{}{}; return nil }
			})
			check := func(routes []string, want int) {
				for _, route := range routes {
					resp := r.ask(route, "", c.headers...)
					if resp.status != want {
						t.Errorf("%s: status %d, want %d", route, resp.status, want)
					}
					if want != ok && r.web().Report().Backends[0].State != balancer.StateUp {
						t.Errorf("%s was refused, and drained a backend", route)
					}
				}
			}
			check(privateRoutes, c.private)
			check(openRoutes, c.open)
			check(staticRoutes, c.static)
			reseeded, reloaded := r.web().Report().Seed.Draw > 0, len(reloads) > 0
			if want := c.private == ok; reseeded != want || reloaded != want {
				t.Errorf("reseeded %v and reloaded %v, want %v", reseeded, reloaded, want)
			}
		})
	}
}

func TestEveryAnswerIsClosedToOtherOrigins(t *testing.T) {
	r := newRig(t)
	for _, route := range []string{"GET /", "GET /stats", "GET /metrics", "GET /nothing", "OPTIONS /reseed"} {
		header := r.ask(route, "").header
		for name, part := range map[string]string{
			"Content-Security-Policy":      "frame-ancestors 'none'",
			"Cross-Origin-Resource-Policy": "same-origin",
			"X-Content-Type-Options":       "nosniff",
			"Cache-Control":                "no-store",
		} {
			if !strings.Contains(header.Get(name), part) {
				t.Errorf("%s: %s is %q, want %q", route, name, header.Get(name), part)
			}
		}
		if got := header.Get("Access-Control-Allow-Origin"); got != "" {
			t.Errorf("%s allows origin %s", route, got)
		}
	}
}

func TestNewRefusesAnOpenListener(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct{ listen, token, want string }{
		{":0", "", "needs a token"},
		{"0.0.0.0:0", "", "needs a token"},
		{"[::]:0", "", "needs a token"},
		{"127.0.0.1:0", "two\nlines", "printable ASCII"},
		{"127.0.0.1", "", "missing port"},
		{r.host, "", r.host},
	} {
		s, err := New(Options{Listen: c.listen, Token: c.token, Proxy: r.proxy})
		if wantError(t, err, c.want); err == nil {
			_ = s.Shutdown(context.Background())
		}
	}
}

func TestSetTokenNeverOpensTheListener(t *testing.T) {
	r := newRig(t, beyondLoopback)
	r.admin.SetToken("the-next-one")
	r.admin.SetToken("")
	for token, want := range map[string]int{"": 401, testToken: 401, "the-next-one": 200} {
		if got := r.ask("GET /stats", "", "Authorization: Bearer "+token).status; got != want {
			t.Errorf("token %q: status %d, want %d", token, got, want)
		}
	}
	if log := r.events.String(); !strings.Contains(log, "admin token unchanged") || strings.Contains(log, "the-next-one") {
		t.Errorf("want a warning and no token in the log:\n%s", log)
	}
}
