package proxy_test

import (
	"net/http"
	"testing"

	"kwise/proxy"
)

// routedProxy gives each route a pool of its own, whose backend answers with
// the pool's name and the target that it got.
func routedProxy(t *testing.T, routes ...proxy.Route) *testProxy {
	var pools []proxy.Pool
	for _, route := range routes {
		addr := serveHTTP(t, func(w http.ResponseWriter, r *http.Request) { flush(w, route.Pool+" "+r.RequestURI) })
		pools = append(pools, newPool(route.Pool, proxy.Backend{Address: addr}))
	}
	return startProxy(t, func(o *proxy.Options) { o.Pools, o.Routes = pools, routes })
}

func TestWire_PrefixMatchesWholeSegmentsAsTheBackendReadsThem(t *testing.T) {
	t.Parallel()
	client := routedProxy(t,
		proxy.Route{Pool: "rest"}, proxy.Route{PathPrefix: "/api", Pool: "api"}, proxy.Route{PathPrefix: "/api/v2", Pool: "v2"},
	).dial()
	for target, pool := range map[string]string{
		"/api": "api", "/api/": "api", "/api?x=/v2": "api", "/api/v2x": "api", "/api/v2/a": "v2", "/%61pi/v%32": "v2",
		"/apix": "rest", "/api.json": "rest", "/API": "rest", "/x/api": "rest", "/?/api": "rest", "/%2561pi": "rest",
		"/api/a%2Fb": "api", "/api/a//b": "api", "/api/..a/.../b..": "api", "/api/a?next=/../b": "api", "/api/a;v=1": "api",
		"/api/./a": "api", "/api/.": "api", "/api/a/../b": "api", "/api/a/%2e%2e/b": "api", "/api/a/..": "api", "/api/a/..;x/b": "api",
		"/api;jsessionid=1": "api", "/api;v=1/v2": "v2", "/api%2Fv2": "v2", "/api\\a": "api", "/a/./b": "rest", "/a/../b": "rest", "//a": "rest",
	} {
		equal(t, "answer to "+target, client.send(request("GET "+target)).wantStatus(200).body, pool+" "+target)
	}
}

func TestWire_PrefixThatShowsOnlyWhenTidiedIsSentTidy(t *testing.T) {
	t.Parallel()
	client := routedProxy(t,
		proxy.Route{Pool: "rest"}, proxy.Route{PathPrefix: "/api", Pool: "api"}, proxy.Route{PathPrefix: "/api/v2", Pool: "v2"},
	).dial()
	for target, want := range map[string]string{
		"//api/a": "api /api/a", "/./api": "api /api", "/%2e/api?a=//": "api /api?a=//", "/%2Fapi/./a": "api /api/./a", "/;a/api": "api /api",
		"/admin/../api/a": "api /api/a", "/api//v2//a": "v2 /api/v2//a", "/api/v1/../v2;a/b": "v2 /api/v2;a/b", "/api;a%2Fv2/b": "v2 /api;a/v2/b",
	} {
		client.send(request("GET "+target), request("GET /next"))
		equal(t, "answer to "+target, client.wantStatus(200).body, want)
		equal(t, "answer behind "+target, client.wantStatus(200).body, "rest /next")
	}
}

func TestWire_PathThatCouldLeaveItsRouteIsRefused(t *testing.T) {
	t.Parallel()
	p := routedProxy(t,
		proxy.Route{Pool: "rest"}, proxy.Route{PathPrefix: "/public", Pool: "public"}, proxy.Route{PathPrefix: "/admin", Pool: "admin"},
	)
	targets := []string{
		"/public/../admin", "/public/%2e%2e/admin", "/public/.%2E/admin", "/public/..%2fadmin", "/public%2F..%2Fadmin", "/public/..",
		"/public/..?a", "/public/..;/admin", "/public/..\\admin", "/public/..%5Cadmin", "/../admin", "/public/../public/a",
		"/public//../a", "/public/a%2Fb/../..", "/public/a%2Fb/../%2e%2e%2Fx", "/public/;a%2Fb/..", "/admin/../public", "http://example.test/public/../admin",
	}
	for _, target := range targets {
		equal(t, "status for "+target, p.dial().send(request("GET "+target)).message().status(), 400)
	}
	equal(t, "refusals", p.Counters().Refused["ambiguous_path"], uint64(len(targets)))
}

func TestWire_HostPicksTheRoute(t *testing.T) {
	t.Parallel()
	p := routedProxy(t,
		proxy.Route{Host: "*.example.test", Pool: "wild"}, proxy.Route{Host: "*.eu.example.test", Pool: "eu"},
		proxy.Route{Host: "www.example.test", Pool: "exact"},
	)
	for host, pool := range map[string]string{
		"www.example.test": "exact", "WWW.Example.Test:8080": "exact", "www.example.test.": "exact",
		"a.example.test": "wild", "a.eu.example.test": "eu",
	} {
		equal(t, "answer for "+host, p.dial().send(lines("GET / HTTP/1.1", "Host: "+host)).wantStatus(200).body, pool+" /")
	}
	for _, host := range []string{"example.test", "badexample.test", "www.example.test.other"} {
		p.dial().send(lines("GET / HTTP/1.1", "Host: "+host)).wantStatus(404)
	}
}

func TestWire_StripPrefixLeavesTheRestUntouched(t *testing.T) {
	t.Parallel()
	client := routedProxy(t, proxy.Route{PathPrefix: "/api/v1", Pool: "api", StripPrefix: true}).dial()
	for target, want := range map[string]string{
		"/api/v1": "/", "/api/v1/": "/", "/api/v1?q=/a": "/?q=/a", "/api/v1/a//b%2Fc/%7e?x=%20": "/a//b%2Fc/%7e?x=%20",
		"/%61pi/v%31/a": "/a", "/api/v1/api/v1": "/api/v1", "http://example.test/api/v1/a": "/a",
		"//api/./v1/a": "/a", "/api;a/v1;b/c;d": "/c;d", "/api%2Fv1%2Fa": "/a", "/api/v1/./a/../b": "/./a/../b",
		"/api/v1//evil.test/a": "/evil.test/a", "/api/v1///a//b?c=//": "/a//b?c=//", "/api/v1//": "/", "/api/v1%2F/a": "/a", "/api/v1/%2Fa": "/%2Fa",
	} {
		equal(t, "answer to "+target, client.send(request("GET "+target)).wantStatus(200).body, "api "+want)
	}
}
