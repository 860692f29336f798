package cli

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"kwise/stats"
)

func TestRenderCache(t *testing.T) {
	var win stats.Window
	add := func(name string, c stats.Cache) {
		win.Backends = append(win.Backends, stats.Backend{Name: name, Outcomes: stats.Outcomes{Cache: c}})
	}
	rendered := func() string {
		var out strings.Builder
		renderCache(&out, win)
		return strings.Join(strings.Fields(out.String()), " ")
	}
	add("app", stats.Cache{})
	if got := rendered(); got != "" {
		t.Errorf("a pool without caches shows %q", got)
	}

	add("a", stats.Cache{Hits: 3000, Misses: 1000})
	add("b", stats.Cache{Passes: 2})
	win.Cache = stats.Cache{Hits: 3000, Misses: 1000, Passes: 2}
	if got := rendered(); !strings.Contains(got, "Passes a 75.0% 3,000 1,000 0 b - 0 0 2 Whole pool 75.0% 3,000 1,000 2") {
		t.Errorf("got %q", got)
	}

	for i := range renderedBackends {
		add(fmt.Sprint("warm", i), stats.Cache{Hits: 1})
	}
	add("cold", stats.Cache{Misses: 1})
	if got := rendered(); !strings.Contains(got, "cold 0.0%") || !strings.Contains(got, "has 3 more") {
		t.Errorf("of many caches, got %q", got)
	}
}

// caching starts a backend that calls every response a hit.
func caching(t *testing.T) string {
	return serveOn(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-Cache", "HIT")
		fmt.Fprint(w, "cached")
	})
}
