package proxy_test

import (
	"math"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/proxy"
)

func TestValidate_PointsAtTheMistake(t *testing.T) {
	t.Parallel()
	route := func(r proxy.Route) tweak {
		return func(o *proxy.Options) { r.Pool = "web"; o.Routes = append(o.Routes, r) }
	}
	set := func(name, value string) tweak {
		return route(proxy.Route{Host: "a", RequestHeaders: proxy.HeaderRules{Set: map[string]string{name: value}}})
	}
	template := func(name, value string) tweak {
		return route(proxy.Route{Host: "a", RequestHeaders: proxy.HeaderRules{Set: map[string]string{"A": "1"}, Template: map[string]string{name: value}}})
	}
	redirect := func(to string, status int) tweak {
		return func(o *proxy.Options) { o.Routes[0] = proxy.Route{Redirect: proxy.Redirect{To: to, Status: status}} }
	}
	for want, spoil := range map[string]tweak{
		"Listeners: at least one":               func(o *proxy.Options) { o.Listeners = nil },
		`Listeners.0.Address: "8080" is not`:    func(o *proxy.Options) { o.Listeners[0].Address = "8080" },
		"Listeners.0.ProxyProtocol: needs":      func(o *proxy.Options) { o.Listeners[0].ProxyProtocol = true },
		"Limits.HeadTimeout: must be from 1ms":  func(o *proxy.Options) { o.Limits.HeadTimeout = -time.Second },
		"AccessLog.Sample: must be above 0":     func(o *proxy.Options) { o.AccessLog.Sample = math.NaN() },
		`Pools.1: pool "web" is given twice`:    func(o *proxy.Options) { o.Pools = append(o.Pools, o.Pools[0]) },
		`Routes.0.Pool: no pool is named "api"`: func(o *proxy.Options) { o.Routes[0].Pool = "api" },

		"Pools.0.Backends: a pool needs":            withPool(func(p *proxy.Pool) { p.Backends = nil }),
		`Pools.0.Backends.1.Address: "a:0" has no`:  withBackends("a:0"),
		`Pools.0.Backends.1: backend "b0" is given`: withPool(func(p *proxy.Pool) { p.Backends = append(p.Backends, p.Backends[0]) }),
		"Pools.0.Backends.0: ":                      withPool(func(p *proxy.Pool) { p.Backends[0].Weight = -1 }),
		"Pools.0.Balancer.Risk: ":                   withPool(func(p *proxy.Pool) { p.Balancer.Risk = 2 }),
		"Pools.0.Balancer.Pins: pin 1 names":        withPool(func(p *proxy.Pool) { p.Balancer.Pins = []balancer.Pin{{Key: "k", Backend: "b9"}} }),
		"Pools.0.TLS: has no effect":                withPool(func(p *proxy.Pool) { p.TLS.ServerName = "a" }),
		"Pools.0.Discovery.Port: must be":           withPool(func(p *proxy.Pool) { p.Discovery.Name = "a.test" }),
		"Pools.0.Health.Path: ":                     withPool(func(p *proxy.Pool) { p.Health.Path = "/a\r\nB: c" }),

		"Routes.1: host and path prefix":               route(proxy.Route{PathPrefix: "/"}),
		`Routes.1.Host: "a:80"`:                        route(proxy.Route{Host: "a:80"}),
		`Routes.1.Host: "a.*"`:                         route(proxy.Route{Host: "a.*"}),
		`Routes.1.PathPrefix: "api"`:                   route(proxy.Route{PathPrefix: "api"}),
		`Routes.1.PathPrefix: "/a/../b"`:               route(proxy.Route{PathPrefix: "/a/../b"}),
		"Routes.1.StripPrefix: needs":                  route(proxy.Route{Host: "a", StripPrefix: true}),
		"Routes.1.RequestHeaders.Set: Content-Length":  set("Content-Length", "1"),
		"Routes.1.RequestHeaders.Set: the value of A ": set("A", "b\r\nC: d"),

		"Routes.1.Scheme: must be one of":                                                route(proxy.Route{Scheme: "ws"}),
		`Routes.1.Hosts.1: "b:80"`:                                                       route(proxy.Route{Hosts: []string{"a", "b:80"}}),
		`Routes.1: host and path prefix "a/" is given twice`:                             route(proxy.Route{Host: "a", Hosts: []string{"A."}}),
		"Routes.1.RewriteLocation: needs":                                                route(proxy.Route{PathPrefix: "/a", RewriteLocation: true}),
		"Routes.1.Pool: a route has a pool or a redirect":                                route(proxy.Route{Host: "a", Redirect: proxy.Redirect{To: "/"}}),
		"Routes.0.Redirect.To: needs a host":                                             redirect("https://{uri}", 0),
		"Routes.0.Redirect.To: is needed":                                                redirect("", 301),
		"Routes.0.Redirect.Status: must be":                                              redirect("/", 304),
		"Routes.1.RequestHeaders.Template: the value of B has the unknown variable {ip}": template("B", "{ip}"),
		`Routes.1.RequestHeaders.Template: header "a" is given twice`:                    template("a", "{uri}"),
		"Routes.1.RequestHeaders.Template: Host can be set only":                         template("Host", "{path}"),
	} {
		valid := testProxy{tweaks: []tweak{withBackends("127.0.0.1:1")}}
		must(t, valid.options().Validate())
		if err := valid.options(spoil).Validate(); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s…", err, want)
		}
	}
}
