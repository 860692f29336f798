package cachestatus

import (
	"bytes"
	"strings"
	"testing"

	"kwise/proxy/internal/http1"
	"kwise/stats"
)

const (
	hit, miss, pass, silent = stats.CacheHit, stats.CacheMiss, stats.CachePass, stats.CacheSilent
	uncounted               = stats.CacheResult(0)
)

// fields parses lines that "|" separates.
func fields(lines string) (all []http1.Field) {
	for line := range strings.SplitSeq(lines, "|") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			all = append(all, http1.NewField(name, value))
		}
	}
	return all
}

func ok(all []http1.Field) *http1.Response { return &http1.Response{Status: 200, Fields: all} }

// request parses a method, and any fields after it.
func request(text string) *http1.Request {
	method, lines, _ := strings.Cut(text, "|")
	return &http1.Request{Method: []byte(method), Fields: fields(lines)}
}

var heads = map[stats.CacheResult][]string{
	hit: {
		"Cache-Status: edge; hit", "cache-status: edge;hit=?1;ttl=-4", `Cache-Status: origin; fwd=uri-miss, "CDN, Inc."; hit`,
		"Cache-Status: origin; fwd=miss|Cache-Status: edge; hit", `Cache-Status: edge; key="a\",b;fwd=bypass"; hit`, "Cache-Status: HIT",
		"X-Cache: HIT", "X-Cache: MISS, HIT", "X-Cache: MISS from parent|X-Cache: HIT from miss.example|X-Cache-Lookup: MISS from x",
		"X-Cache: Hit from cloudfront", "X-Cache: RefreshHit from cloudfront", "X-Cache: TCP_HIT", "X-Cache: TCP_EXPIRED_HIT",
		"X-Cache: TCP_MEM_HIT from a23-1 (AkamaiGHost/10,2) (-)", "X-Cache: TCP_REFRESH_UNMODIFIED", "X-Cache: cp1 miss, cp2 hit/5",
		"X-Cache-Status: STALE", "X-Cache-Status: UPDATING", "X-Cache-Status: REVALIDATED", "CF-Cache-Status: HIT|Age: 0",
		"X-Varnish: 32770 3|Age: 0", "X-Cache: Miss from cloudfront|CF-Cache-Status: DYNAMIC|X-Varnish: 5 3",
		"X-Varnish: 9|X-Varnish: 5 3", "X-Varnish: 9, 5 3", "X-Varnish: 5 3|X-Cache: yes", "Age: 1", "Age: 99999999999999999999999",
	},
	miss: {
		"Cache-Status: edge; fwd=uri-miss; stored", "Cache-Status: origin; hit, edge; fwd=stale; fwd-status=304", "Cache-Status: edge; hit=?0",
		`Cache-Status: hit; fwd=miss; detail="x; hit"`, "Cache-Status: squid;detail=mismatch",
		"X-Cache: HIT, MISS", "X-Cache: MISS from hit.example", "X-Cache: TCP_REFRESH_MISS", "X-Cache: miss uncacheable", "X-Cache: hit-for-miss",
		"X-Cache-Status: EXPIRED", "X-Cache-Status: MISS|Age: 500", "X-Cache: Hit from cloudfront|X-Varnish: 5|Age: 500",
		"X-Varnish: 5 3|X-Cache-Status: MISS", "Age: 0", "Age: 00",
	},
	pass: {
		"Cache-Status: edge; fwd=bypass", "Cache-Status: edge;fwd=method", "X-Cache-Status: BYPASS", "CF-Cache-Status: DYNAMIC",
		"CF-Cache-Status: NONE/UNKNOWN", "X-Cache: CONFIG_NOCACHE", "X-Varnish: 5|X-Cache: pass uncacheable", "X-Cache: HIT-FOR-PASS",
	},
	silent: {
		"", "Server: hit|Cache-Control: no-cache", "X-Cache: white", "X-Cache: served from hit.example", "X-Cache: ", "X-Varnish: a b",
		"Age: -1", "Age: old", "X-Cache: " + strings.Repeat("HIT, ", maxValue),
	},
}

func TestRead_KnowsWhatCachesSend(t *testing.T) {
	get := request("GET")
	for want, list := range heads {
		for _, head := range list {
			response, habits := ok(fields(head)), new(Habits)
			if got := (Reader{}).Read(get, response, habits); got != want {
				t.Errorf("%.80q: got %d, want %d", head, got, want)
			}
			if n := testing.AllocsPerRun(5, func() { Reader{}.Read(get, response, habits) }); n != 0 {
				t.Errorf("%.80q: %v allocations", head, n)
			}
		}
	}
}

func TestRead_ANamedHeaderIsTheOnlyOne(t *testing.T) {
	response := fields("X-Proxy-Cache: BYPASS|X-Cache-Hits: 0, 3|X-Varnish: 5 3|Age: 0|Cache-Status: a; fwd=miss|X-Cache: HIT")
	for header, want := range map[string]stats.CacheResult{
		"x-proxy-CACHE": pass, "X-Cache-Hits": hit, "X-Varnish": hit, "Age": miss, "Cache-Status": miss, "X-Other": silent, Off: uncounted,
	} {
		if got := NewReader(header).Read(request("GET"), ok(response), new(Habits)); got != want {
			t.Errorf("%s: got %d, want %d", header, got, want)
		}
	}
}

func TestRead_LearnsABackendsHabits(t *testing.T) {
	type step struct {
		request, response string
		want              stats.CacheResult
	}
	for name, steps := range map[string][]step{
		"Age only on hits": {{"GET", "", silent}, {"GET", "Age: 3", hit}, {"GET", "Age: 0", miss}, {"HEAD", "", miss}, {"POST", "", uncounted}},
		"an uncached path": {{"GET", "X-Cache: MISS", miss}, {"GET", "X-Cache: HIT", hit}, {"GET", "", uncounted}},
		"cached POSTs":     {{"POST", "X-Cache: MISS", pass}, {"POST", "X-Cache: HIT", hit}, {"POST", "X-Cache: MISS", miss}},
		"cookies in nginx": {{"GET|Cookie: a", "X-Cache-Status: MISS", miss}},
		"a VCL's own passes": {
			{"GET", "X-Varnish: 1", miss}, {"GET", "X-Varnish: 2 1|Accept-Ranges: bytes", hit},
			{"GET", "X-Varnish: 3|Accept-Ranges: bytes", miss}, {"GET", "X-Varnish: 4", pass},
		},
		"Varnish behind a server that compresses some responses": {
			{"GET", "X-Varnish: 2 1|Accept-Ranges: bytes", hit}, {"GET", "X-Varnish: 4 3", hit}, {"GET", "X-Varnish: 5", miss},
		},
		"nginx before Varnish and another origin": {
			{"GET", "X-Varnish: 1|Accept-Ranges: bytes|X-Cache-Status: HIT", hit}, {"GET", "X-Cache-Status: HIT", hit},
			{"GET", "X-Cache-Status: MISS", miss},
		},
		"cookies in Varnish": {
			{"GET", "X-Varnish: 2 1", hit}, {"GET|Cookie: a", "X-Varnish: 3", pass},
			{"GET|Cookie: a", "X-Varnish: 4 1", hit}, {"GET|Cookie: a", "X-Varnish: 5", miss},
			{"GET|Cookie: a|Authorization: b", "X-Varnish: 6|X-Cache: MISS", pass},
		},
	} {
		var habits Habits
		for i, s := range steps {
			if got := (Reader{}).Read(request(s.request), ok(fields(s.response)), &habits); got != s.want {
				t.Errorf("%s, step %d: got %d, want %d", name, i, got, s.want)
			}
		}
	}
}

// Whatever an origin sends, the cache after it has the last word.
func FuzzRead(f *testing.F) {
	for _, list := range heads {
		for _, head := range list {
			for _, field := range fields(head) {
				f.Add(field.Value[:min(len(field.Value), 100)])
			}
		}
	}
	get := request("GET")
	f.Fuzz(func(t *testing.T, value []byte) {
		before := bytes.Clone(value)
		for name, ours := range map[string]string{"Cache-Status": "edge; hit", "X-Cache": "HIT", "X-Varnish": "5 3", "Age": "7"} {
			theirs := http1.Field{Name: []byte(name), Value: value}
			read := func(all ...http1.Field) stats.CacheResult { return Reader{}.Read(get, ok(all), new(Habits)) }
			if got := read(theirs); got < hit || got > silent {
				t.Errorf("%s: %q gives %d", name, value, got)
			}
			if got := read(theirs, http1.NewField("X-Cache-Status", "MISS")); got != miss {
				t.Errorf("%s: %q overrules a later field", name, value)
			}
			list := string(value) + ", " + ours
			if len(list) <= maxValue && !strings.Contains(list, `"`) && read(http1.NewField(name, list)) != hit {
				t.Errorf("%s: %q is no hit", name, list)
			}
		}
		if !bytes.Equal(value, before) {
			t.Errorf("%q became %q", before, value)
		}
	})
}
