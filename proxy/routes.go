package proxy

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"

	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
)

const (
	maxHosts       = 1024 // of one route
	maxHeaderRules = 64
)

// Route sends matching requests to a pool, or redirects them. Of those that
// match, one with a scheme beats any without. Then an exact host beats a
// wildcard, a longer wildcard a shorter, and any of them no host; then the
// longest prefix wins. Their order does not matter.
type Route struct {
	Scheme     Scheme   // empty for either
	Host       string   // "example.com", "*.example.com", or empty for any
	Hosts      []string // further hosts, or all of them if Host is empty
	PathPrefix string   // matches whole segments; empty for any

	// A route has one of Pool and Redirect.
	Pool     string
	Redirect Redirect

	StripPrefix bool

	// RewriteLocation puts a stripped prefix back in the Location and
	// Content-Location of responses, and sends it as X-Forwarded-Prefix.
	RewriteLocation bool

	RequestHeaders  HeaderRules
	ResponseHeaders HeaderRules

	// MaxBodyBytes refuses larger request bodies with 413. Zero is no limit:
	// bodies are streamed, so their size costs no memory.
	MaxBodyBytes int64

	Timeouts Timeouts
}

// Scheme is how a client connected: to a listener, or to a trusted proxy that
// says so in X-Forwarded-Proto.
type Scheme string

// The schemes.
const (
	SchemeHTTP  Scheme = route.HTTP
	SchemeHTTPS Scheme = route.HTTPS
)

// Redirect answers a request with another address. It is off while To is empty.
type Redirect struct {
	To     string // a URL or a path, as a template; see HeaderRules
	Status int    // 301, 302 (the default), 303, 307 or 308
}

// HeaderRules edits the fields of a message. Set and Template replace every
// field of the same name. Framing and hop-by-hop fields cannot be edited, except
// that a request's Host can be set.
type HeaderRules struct {
	Set    map[string]string
	Remove []string

	// Template's values may hold {client_ip}, {scheme}, {host}, {hostport},
	// {uri}, {path}, {query}, {rest} (what follows the route's prefix) and
	// {request_id}. A brace that stands for itself is doubled.
	Template map[string]string
}

func (r Route) matches() []route.Match {
	hosts := r.Hosts
	if r.Host != "" || len(hosts) == 0 {
		hosts = append([]string{r.Host}, hosts...)
	}
	return mapSlice(hosts, func(host string) route.Match { return route.NewMatch(string(r.Scheme), host, r.PathPrefix) })
}

// check takes the names of the pools, and the matches of the routes before r.
func (r Route) check(pools, matches unique) *OptionError {
	checkHost := func(host string) *OptionError {
		return require(route.ValidHostPattern(host), "%q is not a host name or *.name, without a port", host)
	}
	err := cmp.Or(
		oneOf("Scheme", cmp.Or(r.Scheme, SchemeHTTP), SchemeHTTP, SchemeHTTPS),
		checkHost(r.Host).in("Host"),
		each("Hosts", r.Hosts, maxHosts, func(host string) *OptionError { return cmp.Or(require(host != "", "is empty"), checkHost(host)) }),
		require(route.ValidPrefix(r.PathPrefix), `%q is not a plain path such as /api: no wildcard, query, "//", ".", "..", ";" or %%2F`, r.PathPrefix).in("PathPrefix"),
		r.checkRedirect(),
		require(!r.StripPrefix || route.Segments(r.PathPrefix) > 0, "needs a path prefix").in("StripPrefix"),
		require(!r.RewriteLocation || r.StripPrefix, "needs a prefix that is stripped").in("RewriteLocation"),
		r.RequestHeaders.check(true).in("RequestHeaders"),
		r.ResponseHeaders.check(false).in("ResponseHeaders"),
		require(r.MaxBodyBytes >= 0, "must not be negative").in("MaxBodyBytes"),
		cmp.Or(
			within("Response", r.Timeouts.Response, minWait, maxWait),
			within("Body", r.Timeouts.Body, minWait, maxWait),
			within("Tunnel", r.Timeouts.Tunnel, minWait, maxWait),
		).in("Timeouts"),
	)
	if r.Redirect.To == "" && !pools[r.Pool] {
		err = cmp.Or(err, invalid("no pool is named %q; there are %q", r.Pool, slices.Sorted(maps.Keys(pools))).in("Pool"))
	}
	for _, m := range r.matches() {
		err = cmp.Or(err, matches.add("host and path prefix", m.String()))
	}
	return err
}

func (r Route) checkRedirect() *OptionError {
	if r.Redirect.To == "" {
		return require(r.Redirect.Status == 0, "is needed").in("Redirect", "To")
	}
	const noEffect = "has no effect, as the route redirects"
	_, err := r.redirect()
	edits := r.RequestHeaders
	return cmp.Or(
		require(r.Pool == "", "a route has a pool or a redirect, not both").in("Pool"),
		require(err == nil, "%v", err).in("Redirect", "To"),
		require(slices.Contains([]int{0, 301, 302, 303, 307, 308}, r.Redirect.Status),
			"must be 301, 302, 303, 307 or 308, not %d", r.Redirect.Status).in("Redirect", "Status"),
		require(!r.StripPrefix, noEffect+"; {rest} is what follows the prefix").in("StripPrefix"),
		require(len(edits.Set)+len(edits.Remove)+len(edits.Template) == 0, noEffect).in("RequestHeaders"),
	)
}

func (r Route) redirect() (*route.Redirect, error) {
	return route.NewRedirect(r.Redirect.To, cmp.Or(r.Redirect.Status, http.StatusFound), r.PathPrefix)
}

func (h HeaderRules) check(ofRequest bool) *OptionError {
	editable := func(f http1.Field) *OptionError {
		return cmp.Or(
			require(http1.IsToken(f.Name), "%q is not a header name", f.Name),
			require(!f.Kind.PerHop(), "%s belongs to one connection, and cannot be edited", f.Name),
		)
	}
	names := unique{}
	checkValues := func(values map[string]string, parse func(string) (route.Template, error)) *OptionError {
		err := require(len(values) <= maxHeaderRules, "has %d entries, and the limit is %d", len(values), maxHeaderRules)
		for _, name := range slices.Sorted(maps.Keys(values)) {
			f := http1.NewField(name, values[name])
			value, parseErr := parse(values[name])
			// The value stays out of the message: it may be a credential.
			err = cmp.Or(err,
				editable(f),
				names.add("header", strings.ToLower(name)),
				require(http1.IsText(f.Value), "the value of %s has a control character", name),
				require(parseErr == nil, "the value of %s %v", name, parseErr),
				require(f.Kind != http1.Host || ofRequest && value.IsHost(), "Host can be set only on a request, and to a host"),
			)
		}
		return err
	}
	return cmp.Or(
		each("Remove", h.Remove, maxHeaderRules, func(name string) *OptionError {
			f := http1.NewField(name, "")
			return cmp.Or(editable(f), require(!ofRequest || f.Kind != http1.Host, "a request must have a Host"))
		}),
		checkValues(h.Set, func(text string) (route.Template, error) { return route.Literal(text), nil }).in("Set"),
		checkValues(h.Template, func(text string) (route.Template, error) { return route.ParseTemplate(text, "") }).in("Template"),
	)
}

// compile takes a checked route, and its pool if it has one.
func (r Route) compile(pool *forward.Pool) forward.Route {
	compiled := forward.Route{
		Pool:          pool,
		RequestRules:  r.RequestHeaders.compile(r.PathPrefix),
		ResponseRules: r.ResponseHeaders.compile(r.PathPrefix),
		MaxBodyBytes:  r.MaxBodyBytes,
		Timeouts:      forward.Timeouts(r.Timeouts),
	}
	if r.Redirect.To != "" {
		compiled.Redirect, _ = r.redirect()
	}
	if r.StripPrefix {
		compiled.Mount = route.NewMount(r.PathPrefix, r.RewriteLocation)
	}
	return compiled
}

func (h HeaderRules) compile(pathPrefix string) route.Rules {
	values := map[string]route.Template{}
	for name, text := range h.Set {
		values[name] = route.Literal(strings.TrimSpace(text))
	}
	for name, text := range h.Template {
		values[name], _ = route.ParseTemplate(strings.TrimSpace(text), pathPrefix)
	}
	return route.NewRules(values, h.Remove)
}
