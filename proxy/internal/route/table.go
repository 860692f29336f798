package route

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"kwise/proxy/internal/fault"
)

var errNoRoute = errors.New("no route matches")

// The schemes of a request.
const (
	HTTP  = "http"
	HTTPS = "https"
)

// Match says which requests a route takes. Equal ones take the same requests.
type Match struct {
	scheme   string // or empty
	hostname string // exact, or with a leading dot for a wildcard, or empty
	prefix   string // decoded, without a final slash
}

// NewMatch takes a scheme or none, a host that ValidHostPattern accepts, and a
// ValidPrefix.
func NewMatch(scheme, host, pathPrefix string) Match {
	return Match{
		scheme:   scheme,
		hostname: string(appendHostname(nil, []byte(strings.TrimPrefix(host, "*")))),
		prefix:   decodePrefix(pathPrefix),
	}
}

func decodePrefix(prefix string) string {
	return strings.TrimSuffix(string(appendUnescaped(nil, []byte(prefix), inSegments)), "/")
}

func (m Match) String() string {
	if m.scheme != "" {
		return m.scheme + "://" + m.hostname + m.prefix + "/"
	}
	return m.hostname + m.prefix + "/"
}

// under reports whether a plain path is prefix, or lies below it.
func under[T string | []byte](path T, prefix string) bool {
	n := len(prefix)
	return n == 0 || len(path) >= n && string(path[:n]) == prefix && (len(path) == n || path[n] == '/')
}

// ValidHostPattern reports whether host is empty, a name or *.name, without a port.
func ValidHostPattern(host string) bool {
	name := strings.TrimPrefix(host, "*.")
	return host == "" || name != "" && name[0] != '.' && ValidHost([]byte(name)) && !strings.Contains(name, "*") &&
		len(appendHostname(nil, []byte(name))) == len(strings.TrimSuffix(name, "."))
}

// ValidPrefix reports whether every server reads a path prefix alike.
func ValidPrefix(prefix string) bool {
	if prefix != "" && prefix[0] != '/' {
		return false
	}
	resolved, _ := appendResolved(nil, []byte(prefix), false)
	return string(resolved) == decodePrefix(prefix) && !strings.ContainsAny(prefix, "?#*")
}

type entry struct {
	Match
	index int
}

// segments counts those of the path prefix. No entry has none.
func (e *entry) segments() int {
	if e == nil {
		return 0
	}
	return strings.Count(e.prefix, "/")
}

func (e *entry) contains(other *entry) bool { return under(other.prefix, e.prefix) }

// tier holds the routes of one scheme, or of none, each list in order of precedence.
type tier struct {
	exact  map[string][]entry
	others []entry // wildcard hosts, then no host
}

// Table finds a request's route.
type Table struct {
	http, https, either tier
	single              bool // one route takes every request
}

// NewTable takes the matches of each route, which must all differ.
func NewTable(routes [][]Match) Table {
	var entries []entry
	for i, matches := range routes {
		for _, m := range matches {
			entries = append(entries, entry{m, i})
		}
	}
	if len(entries) == 1 && entries[0].Match == (Match{}) {
		return Table{single: true}
	}
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(len(b.hostname)-len(a.hostname), len(b.prefix)-len(a.prefix))
	})
	var t Table
	for _, e := range entries {
		in := t.tierOf(e.scheme)
		if e.hostname == "" || e.hostname[0] == '.' {
			in.others = append(in.others, e)
			continue
		}
		if in.exact == nil {
			in.exact = map[string][]entry{}
		}
		in.exact[e.hostname] = append(in.exact[e.hostname], e)
	}
	return t
}

func (t *Table) tierOf(scheme string) *tier {
	switch scheme {
	case HTTP:
		return &t.http
	case HTTPS:
		return &t.https
	}
	return &t.either
}

// Find returns the index of a request's route, and the target to send on. That is
// the one given, unless the route's prefix shows only when it is tidied.
func (t *Table) Find(scheme string, host, target []byte) (int, []byte, fault.Fault) {
	if t.single {
		return 0, target, fault.Fault{}
	}
	var space [256]byte
	own, hostname := t.tierOf(scheme), appendHostname(space[:0], host)
	c := candidates{hostname, [...][]entry{own.exact[string(hostname)], own.others, t.either.exact[string(hostname)], t.either.others}}

	var found *entry
	if path, _ := splitTarget(target); plainPath(path) {
		found = c.match(path)
	} else if found = c.first(func(*entry) bool { return true }); found.segments() > 0 { // the path has a say
		var err error
		if found, target, err = c.findUntidy(target); err != nil {
			return 0, nil, fault.AmbiguousPath.Because(err)
		}
	}
	if found == nil {
		return 0, nil, fault.NoRoute.Because(errNoRoute)
	}
	return found.index, target, fault.Fault{}
}

// candidates are the routes that may take a request, in order of precedence.
type candidates struct {
	hostname []byte
	lists    [4][]entry
}

// first returns the first route for the host that passes a test, or nil.
func (c *candidates) first(test func(*entry) bool) *entry {
	for _, list := range &c.lists {
		for i := range list {
			e := &list[i]
			if extra := len(c.hostname) - len(e.hostname); extra >= 0 && string(c.hostname[extra:]) == e.hostname && test(e) {
				return e
			}
		}
	}
	return nil
}

func (c *candidates) match(path []byte) *entry {
	return c.first(func(e *entry) bool { return under(path, e.prefix) })
}
