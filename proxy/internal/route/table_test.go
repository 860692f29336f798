package route

import (
	"net/url"
	"path"
	"strings"
	"testing"

	"kwise/proxy/internal/http1"
)

// testTable reads each name as a host and a prefix.
func testTable(names ...string) Table {
	var matches []Match
	for _, name := range names {
		host, prefix, _ := strings.Cut(name, "/")
		matches = append(matches, NewMatch(host, "/"+prefix))
	}
	return NewTable(matches)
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
		{"[::1]:80", "/", "[::1]/"},
		{"a.example.com", "/x/../y", "*.example.com/"},

		{"other", "/api/../x", "ambiguous_path"},
		{"other", "/api/%2E%2e/x", "ambiguous_path"},
		{"other", "/api/..;/x", "ambiguous_path"},
		{"other", `/api/..\x`, "ambiguous_path"},
		{"other", "/api//v2", "ambiguous_path"},
		{"other", "/api%2Fv2", "ambiguous_path"},
		{"other", "//api", "ambiguous_path"},
	} {
		found, f := table.Find([]byte(tc.host), []byte(tc.target))
		got := f.Reason.String()
		if !f.Failed() {
			got = names[found]
		}
		if got != tc.want {
			t.Errorf("%s%s: got %s, want %s", tc.host, tc.target, got, tc.want)
		}
	}
}

func TestStripSegments(t *testing.T) {
	for target, want := range map[string]string{
		"/a/b": "/", "/a/b/": "/", "/a/b?x=/y": "/?x=/y", "/%61/b/c%2Fd//e?f": "/c%2Fd//e?f",
	} {
		if got := stripSegments([]byte(target), 2); string(got) != want {
			t.Errorf("%s: got %s, want %s", target, got, want)
		}
	}
}

// A request that is let through must be on its route for a backend that decodes
// and cleans its path, as net/http does.
func FuzzRoute(f *testing.F) {
	for _, target := range []string{"/a/b", "/a/%2e%2e/b", "//a/b?c", "http://h/a/b", "/%61/b;x/c", "*"} {
		f.Add([]byte(target))
	}
	names := []string{"/", "/a", "/a/b", "/b"}
	table := testTable(names...)
	f.Fuzz(func(t *testing.T, target []byte) {
		r := &http1.Request{Method: []byte("OPTIONS"), Host: []byte("h"), Target: target}
		if Check(r).Failed() {
			return
		}
		found, refusal := table.Find(r.Host, r.Target)
		parsed, err := url.ParseRequestURI(string(r.Target))
		if refusal.Failed() || err != nil {
			return
		}
		if theirs, _ := table.match(nil, []byte(path.Clean(parsed.Path))); theirs != found {
			t.Fatalf("%q is routed to %s, but read as %s", target, names[found], names[theirs])
		}
		segments := NewMatch("", names[found]).Segments()
		if stripped := stripSegments(r.Target, segments); segments > 0 && stripped[0] != '/' {
			t.Fatalf("%q is stripped to %q", target, stripped)
		}
	})
}
