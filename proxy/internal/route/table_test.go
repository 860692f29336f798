package route

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"kwise/proxy/internal/http1"
)

// testTable reads each name as a host and a prefix, perhaps after a scheme.
func testTable(names ...string) Table {
	var routes [][]Match
	for _, name := range names {
		scheme, rest, ok := strings.Cut(name, "://")
		if !ok {
			scheme, rest = "", name
		}
		host, prefix, _ := strings.Cut(rest, "/")
		routes = append(routes, []Match{NewMatch(scheme, host, "/"+prefix)})
	}
	return NewTable(routes)
}

func TestTable_Find(t *testing.T) {
	names := []string{"/api", "/api/v2/", "/café", "*.example.com/", "*.eu.example.com/", "www.example.com/shop", "[::1]/"}
	table := testTable(names...)
	for _, tc := range []struct{ host, target, want string }{
		{"other", "/api", "/api"},
		{"other", "/api?x=/../", "/api"},
		{"other", "/api/v2", "/api/v2/"},
		{"other", "/api/v20", "/api"},
		{"other", "/%61pi/a%2Fb//c;d", "/api"},
		{"other", "/api/.well-known", "/api"},
		{"other", "/caf%C3%A9/x", "/café"},
		{"other", "/apix", "no_route"},
		{"example.com", "/", "no_route"},
		{"badexample.com", "/", "no_route"},
		{"A.b.Example.COM.:8080", "/api", "*.example.com/"},
		{"a.eu.example.com", "/", "*.eu.example.com/"},
		{"www.example.com", "/shop/1", "www.example.com/shop"},
		{"www.example.com", "/other", "*.example.com/"},
		{"www.example.com:1:2", "/shop", "www.example.com/shop"},
		{"other", "/api//v2", "/api/v2/"},
		{"other", "/api%2Fv2", "/api/v2/"},
		{"other", "/api/v1/../v2/a", "/api/v2/"},
		{"other", "/api/a/../b/v2", "/api"},
		{"other", "//api", "/api"},
		{"other", "/a/../b", "no_route"},
		{"[::1]:80", "/", "[::1]/"},
		{"a.example.com", "/x/../y", "*.example.com/"},

		{"other", "/api/../x", "ambiguous_path"},
		{"other", "/api/%2E%2e/x", "ambiguous_path"},
		{"other", "/api/..;/x", "ambiguous_path"},
		{"other", `/api/..\x`, "ambiguous_path"},
		{"other", "/api/a%2Fb/../v2", "ambiguous_path"},
		{"other", "/api/;a%2Fb/v2", "ambiguous_path"},
	} {
		found, _, f := table.Find(HTTP, []byte(tc.host), []byte(tc.target))
		got := f.Reason.String()
		if !f.Failed() {
			got = names[found]
		}
		if got != tc.want {
			t.Errorf("%s%s: got %s, want %s", tc.host, tc.target, got, tc.want)
		}
	}
}

func TestTable_SchemeOutranksHostAndPath(t *testing.T) {
	names := []string{"http:///", "http:///plain", "https://a/only", "a/app", "/"}
	table := testTable(names...)
	for _, tc := range []struct{ scheme, target, want string }{
		{HTTP, "/app", "http:///"}, {HTTP, "/plain/x", "http:///plain"}, {HTTP, "/only", "http:///"},
		{HTTPS, "/app", "a/app"}, {HTTPS, "/plain", "/"}, {HTTPS, "/only", "https://a/only"},
	} {
		if found, _, f := table.Find(tc.scheme, []byte("a"), []byte(tc.target)); f.Failed() || names[found] != tc.want {
			t.Errorf("%s %s: got %s, %v; want %s", tc.scheme, tc.target, names[found], f, tc.want)
		}
	}
}

func TestAfterSegments(t *testing.T) {
	for target, want := range map[string]string{
		"/a/b": "", "/a/b/": "/", "/a/b?x=/y": "?x=/y", "/%61/b/c%2Fd//e?f": "/c%2Fd//e?f", `/a%2fb\c?d`: "/c?d", "/a;x/b;y/c;z": "/c;z",
	} {
		if got := afterSegments([]byte(target), 2); string(got) != want {
			t.Errorf("%s: got %s, want %s", target, got, want)
		}
	}
}

var parameters = regexp.MustCompile(";[^/]*")

// steps are what servers do to a path, each in its own selection and order.
var steps = []func(string) string{
	func(p string) string { return string(appendUnescaped(nil, []byte(p), inPath)) },
	strings.NewReplacer("%2e", ".", "%2E", ".").Replace,
	strings.NewReplacer(`\`, "/").Replace,
	func(p string) string { return parameters.ReplaceAllString(p, "") },
	path.Clean,
	func(p string) string { // RFC 3986, 5.2.4, which keeps empty segments
		var out []string
		for _, s := range strings.Split(p, "/")[1:] {
			if s == ".." {
				out = out[:max(len(out)-1, 0)]
			} else if s != "." {
				out = append(out, s)
			}
		}
		return "/" + strings.Join(out, "/")
	},
}

var readingRoutes = []string{"/", "/a", "/a/b", "/b"}

// checkReadings follows a target that is let through into every server that takes
// up to four steps. None may find it on another route, unless that is one above
// and the server has left the path untidy.
func checkReadings(t *testing.T, table *Table, target string) (served bool) {
	t.Helper()
	found, tidy, refusal := table.Find(HTTP, nil, []byte(target))
	if refusal.Failed() {
		return false
	}
	sent, _ := splitTarget(tidy)
	prefix := strings.TrimSuffix(readingRoutes[found], "/")
	depth := Segments(prefix)
	rest, _ := splitTarget(rooted(afterSegments(tidy, depth)))
	readings := map[string]bool{string(sent): true, prefix + string(rest): true}
	for range 4 {
		for _, reading := range slices.Collect(maps.Keys(readings)) {
			for _, step := range steps {
				readings[step(reading)] = true
			}
		}
	}
	c := candidates{lists: [4][]entry{table.either.others}}
	for reading := range readings {
		theirs := c.match([]byte(reading))
		untidy := strings.ContainsAny(strings.Join(strings.SplitN(reading, "/", depth+2)[:min(depth+1, strings.Count(reading, "/")+1)], "/"), `%;\`)
		if theirs.index != found && (!untidy || !under(prefix, theirs.prefix)) {
			t.Fatalf("%q is sent as %q on %s, but can be read as %q", target, tidy, readingRoutes[found], reading)
		}
	}
	return true
}

func TestTable_NoServerReadsAPathAsAnotherRoutes(t *testing.T) {
	table, random, served := testTable(readingRoutes...), rand.New(rand.NewPCG(1, 2)), 0
	separators := []string{"/", "/", "/", "/", "/", "%2F", `\`, "%5c"}
	segments := []string{"a", "a", "b", "b", "c", "c", "", ".", "..", "%2e%2E", "a;x", ";x", "..;x"}
	const paths = 3000
	for range paths {
		target := "/" + segments[random.IntN(len(segments))]
		for range random.IntN(6) {
			target += separators[random.IntN(len(separators))] + segments[random.IntN(len(segments))]
		}
		if checkReadings(t, &table, target) {
			served++
		}
	}
	if served < paths/3 {
		t.Errorf("only %d of %d paths are served", served, paths)
	}
}

func FuzzRoute(f *testing.F) {
	for _, target := range []string{"/a/b", "/a/%2e%2e/b", "//a/b?c", "http://h/a/b", "/%61/b;x/c", `/a/c%2Fd/..\b`, "/c/../a/./b"} {
		f.Add([]byte(target))
	}
	table := testTable(readingRoutes...)
	f.Fuzz(func(t *testing.T, target []byte) {
		r := &http1.Request{Method: []byte("GET"), Host: []byte("h"), Target: target}
		// An escape that decoding gives rise to is for the backend not to decode.
		if !Check(r).Failed() && !bytes.Contains(appendUnescaped(nil, target, inPath), []byte("%")) {
			checkReadings(t, &table, string(r.Target))
		}
	})
}

// Decoding a long segment allocates, which shows how often the path is read.
func TestTable_ReadsAMurkyPathOnceForAllRoutes(t *testing.T) {
	target := []byte("/a;b/../" + strings.Repeat(strings.Repeat("c", 200)+"/", 20))
	cost := func(routes int) float64 {
		names := []string{"/"}
		for i := range routes {
			names = append(names, "/"+strings.Repeat("r", i+1))
		}
		table := testTable(names...)
		return testing.AllocsPerRun(3, func() {
			if found, _, f := table.Find(HTTP, []byte("a"), target); found != 0 || f.Failed() {
				t.Errorf("got route %d and %v", found, f)
			}
		})
	}
	if few, many := cost(1), cost(100); many > 2*few {
		t.Errorf("%v allocations with one route below, and %v with 100", few, many)
	}
}
