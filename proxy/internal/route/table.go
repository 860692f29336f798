package route

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

var (
	errNoRoute     = errors.New("no route matches")
	errDotSegments = errors.New(`the path has a "." or ".." segment`)
	errTwoReadings = errors.New("the path can be read as belonging to two routes")
)

// Match says which requests a route takes. Equal ones take the same requests.
type Match struct {
	hostname string // exact, or with a leading dot for a wildcard, or empty
	prefix   string // decoded, without a final slash
}

// NewMatch takes a host that ValidHostPattern accepts, and a ValidPrefix.
func NewMatch(host, pathPrefix string) Match {
	return Match{
		hostname: string(appendHostname(nil, []byte(strings.TrimPrefix(host, "*")))),
		prefix:   strings.TrimSuffix(string(appendUnescaped(nil, []byte(pathPrefix), inSegments)), "/"),
	}
}

func (m Match) String() string { return m.hostname + m.prefix + "/" }

// Segments returns the number of segments in the path prefix.
func (m Match) Segments() int { return strings.Count(m.prefix, "/") }

// ValidHostPattern reports whether host is empty, a name or *.name, without a port.
func ValidHostPattern(host string) bool {
	name := strings.TrimPrefix(host, "*.")
	return host == "" || name != "" && name[0] != '.' && ValidHost([]byte(name)) && !strings.Contains(name, "*") &&
		len(appendHostname(nil, []byte(name))) == len(strings.TrimSuffix(name, "."))
}

// ValidPrefix reports whether every server reads a path prefix alike.
func ValidPrefix(prefix string) bool {
	loose, dots := appendLoosePath(nil, []byte(prefix))
	return string(loose) == NewMatch("", prefix).prefix && !dots && !strings.ContainsAny(prefix, "?#*")
}

// none is the index of no route.
const none = -1

type entry struct {
	Match
	index int
}

// Table finds a request's route. It holds each list in order of precedence.
type Table struct {
	exact  map[string][]entry
	others []entry // wildcard hosts, then no host
	single bool    // one route takes every request
}

// NewTable takes the matches of all routes, which must differ.
func NewTable(matches []Match) Table {
	if len(matches) == 1 && matches[0] == (Match{}) {
		return Table{single: true}
	}
	routes := make([]entry, len(matches))
	for i, m := range matches {
		routes[i] = entry{m, i}
	}
	slices.SortFunc(routes, func(a, b entry) int {
		return cmp.Or(len(b.hostname)-len(a.hostname), len(b.prefix)-len(a.prefix))
	})
	t := Table{exact: map[string][]entry{}}
	for _, r := range routes {
		if r.hostname == "" || r.hostname[0] == '.' {
			t.others = append(t.others, r)
		} else {
			t.exact[r.hostname] = append(t.exact[r.hostname], r)
		}
	}
	return t
}

// Find returns the index of a request's route. The target is forwarded as it was
// sent, so where a prefix is at stake, a path that some backend could take for
// another route's is refused.
func (t *Table) Find(host, target []byte) (int, fault.Fault) {
	if t.single {
		return 0, fault.Fault{}
	}
	var hostSpace, pathSpace [256]byte
	host = appendHostname(hostSpace[:0], host)
	path, _ := splitTarget(target)

	var found int
	if plainPath(path) {
		found, _ = t.match(host, path)
	} else {
		var byPath bool
		found, byPath = t.match(host, appendUnescaped(pathSpace[:0], path, inSegments))
		loose, dots := appendLoosePath(pathSpace[:0], path)
		if byPath && dots {
			return none, fault.AmbiguousPath.Because(errDotSegments)
		}
		if other, _ := t.match(host, loose); other != found {
			return none, fault.AmbiguousPath.Because(errTwoReadings)
		}
	}
	if found == none {
		return none, fault.NoRoute.Because(errNoRoute)
	}
	return found, fault.Fault{}
}

// match also reports whether the path had a say in the result.
func (t *Table) match(host, path []byte) (found int, byPath bool) {
	for _, routes := range [2][]entry{t.exact[string(host)], t.others} {
		for _, r := range routes {
			if extra := len(host) - len(r.hostname); extra < 0 || !http1.EqualLower(host[extra:], r.hostname) {
				continue
			}
			n := len(r.prefix)
			byPath = byPath || n > 0
			if n == 0 || len(path) >= n && string(path[:n]) == r.prefix && (len(path) == n || path[n] == '/') {
				return r.index, byPath
			}
		}
	}
	return none, byPath
}
