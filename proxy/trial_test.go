package proxy_test

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

// The client sends b0 what fails anywhere, and b1 the same paths in a form that works.
func TestEjection_SparesABackendFromWhatWouldFailAnywhere(t *testing.T) {
	type poison struct {
		commit                misdeed
		method, suffix, field string
	}
	onCases(t, map[string]poison{
		"a field":          {drop, "GET", "", "X-Bad: 1"},
		"a field, hanging": {hang, "GET", "", "X-Bad: 1"},
		"a method":         {drop, "POST", "", "X-Good: 1"},
		"a query":          {drop, "GET", "?bad", "X-Good: 1"},
		"a numbered path":  {drop, "GET", "3", "X-Good: 1"},
	}, func(t *testing.T, c poison) {
		p := startFaulty(t, 3, c.commit, func(_ int, r *http.Request) bool {
			return r.Header.Get("X-Bad") != "" || r.Method == http.MethodPost || r.URL.RawQuery != "" || strings.HasSuffix(r.URL.Path, "13")
		}, withPool(func(p *proxy.Pool) { p.Retry.Attempts = 1 }))
		victim, other := p.keyFor("b0"), p.keyFor("b1")
		for began, rounds := time.Now(), 0; time.Since(began) < 2*time.Second || rounds < 3; rounds++ {
			for _, path := range []string{" /users/1", " /orders/1"} {
				bad := p.dial().send(request(c.method+path+c.suffix, "X-Key: "+victim, c.field, lengthOf("")))
				equal(t, "failed", bad.message().status() >= 502, true)
				equal(t, "the same path elsewhere", p.try("GET"+path, other).body, "b1")
			}
			time.Sleep(20 * time.Millisecond)
		}
		equal(t, "ejections", p.counters().Ejections, 0)
	})
}

func TestEjection_TakesOutABackendThatFailsWhatAnotherAnswers(t *testing.T) {
	type illness struct {
		commit misdeed
		method string
		login  bool // only requests with credentials get far enough to fail
	}
	onCases(t, map[string]illness{
		"hangs":               {hang, "GET", false},
		"drops, behind login": {drop, "GET", true},
		"has only POSTs":      {drop, "POST", false},
	}, func(t *testing.T, c illness) {
		var overstepped atomic.Bool
		p := startFaulty(t, 2, c.commit, func(i int, r *http.Request) bool {
			check, loggedIn := strings.HasPrefix(r.URL.Path, "/.well-known/"), r.Header.Get("X-Key") != ""
			if r.UserAgent() == "kwise-trial" && (loggedIn || r.URL.RawQuery != "" || c.method == "POST" && r.URL.Path != "/") {
				overstepped.Store(true)
			}
			return i == 0 && !check && (loggedIn || !c.login)
		}, withPool(func(p *proxy.Pool) { p.Retry.Budget = 1 }))
		testkit.Eventually(t, "an ejection", func() bool {
			for _, target := range []string{" /users?token=a", " /orders?token=b"} {
				p.try(c.method+target, p.keyFor("b0"))
				p.try(c.method+target, p.keyFor("b1"))
			}
			return p.member("b0").State == balancer.StateEjected
		})
		equal(t, "a trial had a client's fields, query or unsafe path", overstepped.Load(), false)
	})
}
