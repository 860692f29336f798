package route

import (
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"kwise/proxy/internal/http1"
)

var trusting = Trusted{netip.MustParsePrefix("192.0.2.0/24")}

func TestOrigin_Key(t *testing.T) {
	const trusted, stranger = "192.0.2.1", "203.0.113.9"
	for _, tc := range []struct{ sources, peer, want string }{
		{"ip", stranger, stranger},
		{"ip", trusted, "2001:db8::1"},
		{"path", stranger, "/a%20b"},
		{"uri", stranger, "/a%20b?e=&u%73er=x+%79&user=z"},
		{"host", stranger, "example.com"},
		{"header:Host", stranger, "Example.com:80"},
		{"Header: x-KEY", stranger, "one"},
		{"cookie:id", stranger, `"q=1"`},
		{"query:user", stranger, "x y"},
		{"header:Absent,cookie:ID,query:e,cookie:flag,header:X-Key", stranger, "one"},
		{"header:Absent", stranger, ""},
		{"header:X-Forwarded-For", stranger, ""},
		{"header:X-Real-IP", stranger, ""},
		{"header:X-Forwarded-For", trusted, "2001:db8::1"},
		{"header:X-Real-IP", trusted, "real"},
	} {
		var origin Origin
		origin.Reset(&Peer{Addr: netip.MustParseAddr(tc.peer), Text: []byte(tc.peer)})
		r := &http1.Request{Host: []byte("Example.com:80"), Target: []byte("/a%20b?e=&u%73er=x+%79&user=z")}
		r.Fields, _ = http1.ParseFields(nil, []byte("X-Key: one\r\nX-Key: two\r\nCookie: flag; xid=0\r\nCookie: a=b; id=\"q=1\"\r\n"+
			"X-Real-IP: real\r\nX-Forwarded-For: forged, [2001:DB8::1]:443\r\nX-Forwarded-For: 192.0.2.7\r\n"))
		var sources []Source
		for text := range strings.SplitSeq(tc.sources, ",") {
			source, err := ParseSource(text)
			if again, _ := ParseSource(source.String()); err != nil || again != source {
				t.Fatalf("%s: error %v, and %q reads back as %q", text, err, source, again)
			}
			sources = append(sources, source)
		}
		origin.Identify(r, trusting)
		if got := origin.Key(r, sources); string(got) != tc.want {
			t.Errorf("%s from %s: got %q, want %q", tc.sources, tc.peer, got, tc.want)
		}
	}
}

func TestParseSource_NamesTheMistake(t *testing.T) {
	for source, want := range map[string]string{
		"heder:X": "unknown key source", "header": "needs a name", "ip:x": "takes no name", "cookie:a b": "not a valid cookie name",
	} {
		if _, err := ParseSource(source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", source, err, want)
		}
	}
}

var forwardedChains = map[string]string{
	"198.51.100.1":                           "198.51.100.1",
	"198.51.100.1, 198.51.100.2,192.0.2.1":   "198.51.100.2",
	"192.0.2.2, 192.0.2.1":                   "192.0.2.2",
	"198.51.100.1, unknown, 192.0.2.1":       "192.0.2.1",
	"198.51.100.1:80":                        "198.51.100.1",
	"::ffff:198.51.100.1, [::ffff:c000:201]": "198.51.100.1",
	"[2001:db8::1]":                          "2001:db8::1",
	"fe80::1%eth0":                           "fe80::1",
	"[2001:db8::1":                           "invalid IP",
	"198.51.100.1,":                          "invalid IP",
}

func TestClientIn(t *testing.T) {
	for chain, want := range forwardedChains {
		if got := trusting.clientIn([]byte(chain)); got.String() != want {
			t.Errorf("%q: got %v, want %s", chain, got, want)
		}
	}
}

// Nothing that a client writes can change the address that a trusted proxy adds.
func FuzzForwardedFor(f *testing.F) {
	for chain := range forwardedChains {
		f.Add(chain)
	}
	f.Fuzz(func(t *testing.T, forged string) {
		if got := trusting.clientIn([]byte(forged + ", 203.0.113.9, 192.0.2.1")); got.String() != "203.0.113.9" {
			t.Fatalf("after %q the client is %v", forged, got)
		}
		if addr := trusting.clientIn([]byte(forged)); addr.IsValid() && parseHop(addr.AppendTo(nil)) != addr {
			t.Fatalf("%q gives %v, which does not read back", forged, addr)
		}
	})
}

// A query key is the one that net/url finds, and the access log never shows it.
func FuzzQueryKey(f *testing.F) {
	f.Add("a=1&%6b=x+%79&k=2&k")
	f.Fuzz(func(t *testing.T, query string) {
		values, err := url.ParseQuery(query)
		if err != nil || strings.ContainsAny(query, " \t") {
			return
		}
		value, _ := nextParameter([]byte(query), "k")
		if got := appendUnescaped(nil, value, inQuery); string(got) != values.Get("k") {
			t.Fatalf("got %q, net/url %q", got, values.Get("k"))
		}
		logged, _ := url.ParseQuery(string(Redact([]byte("/?"+query), "k")[2:]))
		for i, v := range values["k"] {
			if v != "" {
				values["k"][i] = "REDACTED"
			}
		}
		if logged.Encode() != values.Encode() {
			t.Fatalf("logged as %q, want %q", logged.Encode(), values.Encode())
		}
	})
}
