package proxy

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"kwise/proxy/internal/http1"
)

var (
	errNoRoute     = errors.New("no route matches")
	errDotSegments = errors.New(`the path has a "." or ".." segment`)
	errTwoReadings = errors.New("the path can be read as belonging to two routes")
)

// route is a Route with its defaults, in the form that requests use.
type route struct {
	Route
	pool *pool

	hostname string // exact, or with a leading dot for a wildcard, or empty
	prefix   string // decoded, without a final slash
	segments int    // of prefix

	requestRules, responseRules headerRules
}

func compileRoute(r Route, p *pool) *route {
	compiled := &route{
		Route:         r,
		pool:          p,
		hostname:      string(appendHostname(nil, []byte(strings.TrimPrefix(r.Host, "*")))),
		prefix:        strings.TrimSuffix(string(appendUnescaped(nil, []byte(r.PathPrefix), inSegments)), "/"),
		requestRules:  compileRules(r.RequestHeaders),
		responseRules: compileRules(r.ResponseHeaders),
	}
	compiled.segments = strings.Count(compiled.prefix, "/")
	return compiled
}

// routeTable holds each list in order of precedence.
type routeTable struct {
	exact  map[string][]*route
	others []*route // wildcard hosts, then no host
	only   *route   // set if one route takes every request
}

func newRouteTable(routes []*route) routeTable {
	if r := routes[0]; len(routes) == 1 && r.hostname == "" && r.prefix == "" {
		return routeTable{only: r}
	}
	slices.SortFunc(routes, func(a, b *route) int {
		return cmp.Or(len(b.hostname)-len(a.hostname), len(b.prefix)-len(a.prefix))
	})
	t := routeTable{exact: map[string][]*route{}}
	for _, r := range routes {
		if r.hostname == "" || r.hostname[0] == '.' {
			t.others = append(t.others, r)
		} else {
			t.exact[r.hostname] = append(t.exact[r.hostname], r)
		}
	}
	return t
}

// find returns the route of a request. The target is forwarded as it was sent,
// so where a prefix is at stake, a path that some backend could take for
// another route's is refused.
func (t *routeTable) find(host, target []byte) (*route, fault) {
	if t.only != nil {
		return t.only, fault{}
	}
	var hostSpace, pathSpace [256]byte
	host = appendHostname(hostSpace[:0], host)
	path, _ := splitTarget(target)

	var found *route
	if plainPath(path) {
		found, _ = t.match(host, path)
	} else {
		var byPath bool
		found, byPath = t.match(host, appendUnescaped(pathSpace[:0], path, inSegments))
		loose, dots := appendLoosePath(pathSpace[:0], path)
		if byPath && dots {
			return nil, fault{ambiguousPath, errDotSegments}
		}
		if other, _ := t.match(host, loose); other != found {
			return nil, fault{ambiguousPath, errTwoReadings}
		}
	}
	if found == nil {
		return nil, fault{noRoute, errNoRoute}
	}
	return found, fault{}
}

// match also reports whether the path had a say in the result.
func (t *routeTable) match(host, path []byte) (found *route, byPath bool) {
	for _, routes := range [2][]*route{t.exact[string(host)], t.others} {
		for _, r := range routes {
			if extra := len(host) - len(r.hostname); extra < 0 || !http1.EqualLower(host[extra:], r.hostname) {
				continue
			}
			n := len(r.prefix)
			byPath = byPath || n > 0
			if n == 0 || len(path) >= n && string(path[:n]) == r.prefix && (len(path) == n || path[n] == '/') {
				return r, byPath
			}
		}
	}
	return nil, byPath
}
