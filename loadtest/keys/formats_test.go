package keys

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
)

// logFormat writes requests as one program logs them. In line, $URI and the like
// stand for the parts of a request.
type logFormat struct {
	name       string
	format     Format
	head, line string
}

func requestNumber(i int) (uri, ip string) {
	if ip = fmt.Sprint("192.0.2.", i%7); i%2 == 0 {
		return "/hot", ip
	}
	return fmt.Sprintf("/p/%d?q=a%%20b", i/2%10), ip
}

func (f logFormat) write(requests int) string {
	text := f.head
	for i := range requests {
		uri, ip := requestNumber(i)
		path, query, _ := strings.Cut(uri, "?")
		text += strings.NewReplacer("$URI", uri, "$PATH", path, "$QUERY", (query + "-")[:max(len(query), 1)],
			"$IP", ip, "$HOST", "Shop.example").Replace(f.line) + "\n"
	}
	return text
}

const (
	commonLine = `$IP - - [03/Feb/2030:10:00:00 +0000] "GET $URI HTTP/1.1" 200 12`
	httpLog    = `$IP:4711 [03/Feb/2030:10:00:00.362] web~ app/s1 0/0/0/1/1 200 123 - - ---- 1/1/0/0/0 0/0 `
	caddyEntry = `"request":{"remote_ip":"10.0.0.1","remote_port":"5","client_ip":"$IP","method":"GET","host":"$HOST:8443","uri":"$URI",` +
		`"headers":{"X-User":["ann"],"Cookie":["REDACTED"]}},"status":200,"resp_headers":{"Server":["Caddy"]}}`
)

var logFormats = []logFormat{
	{"Apache common", Combined, "", commonLine},
	{"nginx", Combined, "", commonLine + ` "-" "Mozilla/5.0 (X11; Linux) (KHTML, like Gecko)"`},
	{"Apache vhost_combined", Combined, "", `$HOST:443 ` + commonLine + ` "-" "curl/8"`},
	{"nginx through syslog", Combined, "", `Feb  3 10:00:00 lb1 nginx: ` + commonLine},
	{"nginx in Docker", Combined, "", `{"log":"` + strings.ReplaceAll(commonLine, `"`, `\"`) + `\n","stream":"stdout","time":"2030-02-03T10:00:00Z"}`},
	{"Traefik", Combined, "", `$IP - - [03/Feb/2030:10:00:00 +0000] "GET $URI HTTP/2.0" - - "-" "-" 7 "web@docker" "http://10.0.0.2:80" 1ms`},
	{"HAProxy", HAProxy, "", `Feb  3 10:00:00 lb1 haproxy[17]: ` + httpLog + `"GET $URI HTTP/1.1"`},
	{"HAProxy on HTTP/2, with captures", HAProxy, "", `::ffff:` + httpLog + `{a|b [c]} "GET https://$HOST$URI HTTP/2.0" 0/0/0/0/0 a/TLSv1.3/X`},
	{"HAProxy clf", Combined, "", `<134>Feb  3 10:00:00 lb1 haproxy[17]: ` + commonLine + ` "" "" 34908 682 "fe" "be" "s1" 0 0`},
	{"Envoy", Envoy, "", `[2030-02-03T10:00:00.310Z] "GET $URI HTTP/2" 200 - 0 12 2 1 "$IP" "a "quoted" agent" "id" "$HOST" "10.0.0.2:80"`},
	{"Istio", Envoy, "", `[2030-02-03T10:00:00.310Z] "GET $URI HTTP/1.1" 200 - via_upstream - "-" 0 12 2 1 "-" "curl/8" "id" "$HOST:8000" ` +
		`"10.0.0.2:80" inbound|8000|| 127.0.0.6:41854 10.0.0.2:80 $IP:37652 - default`},
	{"Application Load Balancer", AWS, "", `h2 2030-02-03T10:00:00.000037Z app/lb/01 $IP:2817 10.0.0.1:80 0.086 0.048 0.037 200 200 0 57 ` +
		`"GET https://$HOST:443$URI HTTP/2.0" "curl/8" CIPHER TLSv1.2 arn:group "Root=1-0" "-" "-" 1`},
	{"Classic Load Balancer", AWS, "", `2030-02-03T10:00:00.945958Z lb $IP:2817 - -1 -1 -1 503 0 0 0 "GET http://$HOST:80$URI HTTP/1.1" "curl/8" - -`},
	{"Caddy", JSON, "", `{"level":"info","ts":1.5,"logger":"http.log.access.log0",` + caddyEntry},
	{"Caddy's console", JSON, "", "2030/02/03 10:00:00.940\t\x1b[34mINFO\x1b[0m\thttp.log.access\thandled request\t{" + caddyEntry},
	{"Traefik JSON", JSON, "", `{"ClientAddr":"$IP:5","ClientHost":"$IP","RequestHost":"$HOST","RequestPath":"$URI","ServiceURL":"http://10.0.0.2"}`},
	{"Envoy Gateway", JSON, "", `{":authority":"$HOST","downstream_remote_address":"$IP:5","x-forwarded-for":null,"x-envoy-origin-path":"$URI"}`},
	{"nginx JSON", JSON, "", `{ "remote_addr": "$IP", "request": "GET $URI HTTP/1.1", "target": "app", "tags": [[], {}, 1e3] }`},
	{"CSV", CSV, "time,ip,path,status\n", `2030-02-03T10:00:00Z,$IP,$URI,200`},
	{"quoted CSV", CSV, `"Note";"Client IP";"URL"` + "\n", `"say ""a;b""` + "\n" + `twice";"$IP";"https://$HOST$URI"`},
	{"TSV with an empty first cell", CSV, "user\tremote_addr\trequest_uri\n", "\t$IP\t$URI"},
	{"a database's table", CSV, " ip | uri \n", ` $IP | $URI`},
	{"CloudFront", CSV, "#Version: 1.0\n#Fields: date time c-ip cs(Host) cs-uri-stem cs-uri-query x-host-header\n",
		"2030-02-03\t10:00:00\t$IP\td1.cdn.example\t$PATH\t$QUERY\t$HOST"},
}

func TestEveryLogGivesTheSameRequests(t *testing.T) {
	const requests = 24
	want := map[Field][]string{}
	for i := range requests {
		uri, ip := requestNumber(i)
		path, query, _ := strings.Cut(uri, "?")
		for field, key := range map[Field]string{"": uri, Path: path, IP: ip, Host: "shop.example", "query:q": "a b"[:min(len(query), 3)]} {
			want[field] = append(want[field], key)
		}
	}
	for _, f := range logFormats {
		for field, keys := range want {
			for how, save := range savings() {
				if field != "" && how != "plain" {
					continue // how a file is saved has no bearing on its fields
				}
				got, s, err := readAll(strings.NewReader(save(f.write(requests))), TraceOptions{Field: field})
				if field == Host && !strings.Contains(f.line, "$HOST") {
					if err == nil || !strings.Contains(err.Error(), `no field "host"`) {
						t.Errorf("%s, %s: got %v for a host that is not logged", f.name, how, err)
					}
				} else if err != nil || !slices.Equal(got, keys) || s.Format != f.format || s.Warning() != "" {
					t.Errorf("%s, field %q, %s: got %.2q, %+v, %v", f.name, field, how, got[:min(len(got), 2)], s, err)
					break
				}
			}
		}
	}
}

func logOf(name string) string {
	return logFormats[slices.IndexFunc(logFormats, func(f logFormat) bool { return f.name == name })].write(2)
}

func TestTraceSaysWhatItTook(t *testing.T) {
	const caddyStart = `{"level":"info","msg":"admin endpoint started","address":"localhost:2019","host":"lb1"}` + "\n"
	for _, c := range []struct {
		text    string
		field   Field
		keys    string
		reading string
	}{
		{logOf("CSV"), "", "/hot /p/0?q=a%20b", `format csv, field uri from "path"`},
		{logOf("CSV"), "Status", "200 200", "format csv, field Status"},
		{logOf("CSV"), "4", "200 200", `format csv, field 4 from "status"`},
		{logOf("CSV") + logOf("CSV"), IP, "192.0.2.0 192.0.2.1 192.0.2.0 192.0.2.1", "format csv, field ip"},
		{"Requests of 3 February\n\n" + logOf("CSV") + ",,,\n", Path, "/hot /p/0", "format csv, field path"},
		{"ip,path\n1,\"/a\n2,/b\n3,/c,d\n4,/e\n", "", "/b /e", `format csv, field uri from "path"`},
		{"when,tenant\n1,a\n2,\n3,b\n", "tenant", "a  b", "format csv, field tenant"},
		{"when,tenant\n1,a\n3,b\n", "2", "a b", `format csv, field 2 from "tenant"`},
		{"1;a\n2;b\n", "2", "a b", "format csv, field 2"},
		{"key,path\na,/\n,/\n", "", "a ", "format csv, field key"},
		{"path\n/a\n/b\n", "", "/a /b", `format csv, field uri from "path"`},
		{"path,count\n/a,7\n", "path", "/a", "format csv, field path"},
		{"10:00:00 took /a\n10:00:01 took /b and more\n", "3", "/a /b", "format csv, field 3"},
		{"{\"uri\":\"/a\",\"city\":\"K\xf6ln\"}", "", "/a", "format json, field uri"},
		{logOf("Caddy"), "header:x-user", "ann ann", `format json, field header:x-user from "request.headers.X-User"`},
		{strings.Repeat(caddyStart, 30) + logOf("Caddy") + `{"logger":"http.log.error",` + caddyEntry, "", "/hot /p/0?q=a%20b", `format json, field uri from "request.uri"`},
		{caddyStart + logOf("Traefik"), "", "/hot /p/0?q=a%20b", "format combined, field uri"},
		{strings.Repeat("entrypoint: looking for scripts\n", 30) + logOf("nginx"), Path, "/hot /p/0", "format combined, field path"},
		{`{"user":{"id":12345678901234567890}}` + "\n" + `{"user":{"id":"caf\u00e9"}}` + "\n" + `{"user":{"id":null}}`, "user.id", "12345678901234567890 café ", "format json, field user.id"},
		{`{"uri":"/","http_cookie":"a=1; sid=x"}` + "\n" + `{"uri":"/","http_cookie":"-"}`, "cookie:sid", "x ", `format json, field cookie:sid from "http_cookie"`},
		{strings.ReplaceAll(httpLog, "$IP", "2001:db8::1") + `"GET /#22a#22#23 HTTP/1.1"` + "\n" + httpLog + `"<BADREQ>"` + "\n" + httpLog + `"GET /cut`, "", `/"a"#`, "format haproxy, field uri"},
		{"2001:db8::1:4711 [03/Feb/2030:10:00:00.362] fe be/s1 1/0/0 149 -- 1/1/0/0/0 0/0", "", "2001:db8::1", "format haproxy, field ip"},
		{"Feb  3 10:00:00 lb1 haproxy[17]: Connect from 192.0.2.1:5 to 10.0.0.1:80 (fe/HTTP)", "", "192.0.2.1", "format haproxy, field ip"},
		{"tls 2.0 2030-02-03T10:00:00 net/lb/01 l1 192.0.2.1:5 10.0.0.1:443 5 2 98 246 - arn:cert - CIPHER tlsv12 - a.example - - -", Host, "a.example", "format aws, field host"},
	} {
		got, s, err := readAll(strings.NewReader(c.text), TraceOptions{Field: c.field})
		if err != nil || strings.Join(got, " ") != c.keys || s.Reading() != c.reading {
			t.Errorf("%.80q, field %q:\ngot  %q, %s, %v\nwant %q, %s", c.text, c.field, got, s.Reading(), err, c.keys, c.reading)
		}
	}
}

func TestStructureThatIsNotUnderstoodIsRefused(t *testing.T) {
	for line, want := range map[string]string{
		"2030-02-03T10:00:0N,secretN,200":                          `3 columns separated by ','`,
		"secretN\t200":                                             `2 columns separated by '\t'`,
		"when;tenant\nN;secretN":                                   `the columns "when", "tenant"`,
		"path,hits\n/secretN,N":                                    "a row may stand for many requests",
		`{"tenant":"secretN","at":N}`:                              `it has "tenant", "at": name one with --trace-field`,
		`{"Records":[{"a":"secretN"}]}`:                            `"Records.a"`,
		`{'tenant': 'secretN'}`:                                    "looks like JSON",
		`[ {"path": "/secretN"} ]`:                                 "JSON array",
		`<row key="secretN"/>`:                                     "XML",
		`192.0.2.N [03/Feb/2030:10:00:00] "GET /secret HTTP/1.1"`:  "looks like a log",
		"2030/02/03 10:00:0N [error] 7#7: open() secret failed":    "looks like a log",
		"at=info path=/secretN status=200":                         "looks like a log",
		"1896343200.00N 5 192.0.2.1 TCP_MISS/200 GET http://a/ - ": "looks like a log",
		"    N /secret":                                            "looks like a log",
		"SQLite\x00secret\x01N":                                    "is not text",
	} {
		head, row, headed := strings.Cut(line, "\n")
		text := head + "\n"
		if !headed {
			text, row = "", head
		}
		for n := range 9 {
			text += strings.ReplaceAll(row, "N", fmt.Sprint(n)) + "\n"
		}
		_, _, err := readAll(strings.NewReader(text), TraceOptions{})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %s and no key", line, err, want)
		}
		if got, _, err := readAll(strings.NewReader(text), TraceOptions{Format: List}); len(got) < 9 && want != "is not text" {
			t.Errorf("%q as a list: got %d keys and %v", line, len(got), err)
		}
	}
}

func TestListsOfOddKeysAreStillLists(t *testing.T) {
	for _, line := range []string{
		"N", "key N", "host", "192.0.2.N", "2001:db8:10:20:30::N", "00:11:22:33:44:5N", "/p?ids=1,2,N", "/a;jsessionid=N", "https://a.example/N?x=1;y=2",
		"Doe, JaneN", "tenant|N", "a=1; b=2; c=3; d=N", "Mozilla/5.0 (X11; Linux N) AppleWebKit/537.36 (KHTML, like Gecko)", "GET /N", "GET /N HTTP/1.1",
		"2030-02-03 10:00:0N", "2030-02-03T10:00:0NZ", "{0000000N-aaaa-bbbb}", "[2001:db8::N]:80", "<N@mail.example>", `user:{"id":N}`, "how to bake N loaves", `"N"`,
	} {
		var want []string
		for n := range 9 {
			want = append(want, strings.ReplaceAll(line, "N", fmt.Sprint(n)))
		}
		if got, s, err := readAll(strings.NewReader(strings.Join(want, "\n")), TraceOptions{}); !slices.Equal(got, want) || s.Format != List {
			t.Errorf("%q: got %s and %v", line, s.Reading(), err)
		}
	}
}

func TestThePoolsKeyChoosesTheField(t *testing.T) {
	for _, c := range []struct {
		text        string
		field       Field
		key         []Field
		keys, taken string
		lacks       []Field
	}{
		{logOf("HAProxy"), "", []Field{IP}, "192.0.2.0 192.0.2.1", "ip", nil},
		{logOf("HAProxy"), Path, []Field{IP}, "/hot /p/0", "path", nil},
		{logOf("HAProxy"), "", []Field{Path, IP}, "/hot /p/0", "path", nil},
		{logOf("HAProxy"), "", []Field{"query:q", IP}, "192.0.2.0 a b", "query:q, ip", nil},
		{logOf("HAProxy"), "", []Field{"header:x-user"}, "/hot /p/0?q=a%20b", "uri", []Field{"header:x-user"}},
		{logOf("Caddy"), "", []Field{"header:x-user"}, "ann ann", "header:x-user", nil},
		{logOf("Caddy"), "", []Field{"cookie:sid", IP}, "192.0.2.0 192.0.2.1", "ip", []Field{"cookie:sid"}},
		{"at,X-User\n1,ann\n2,bob\n", "", []Field{"header:x-user"}, "ann bob", "header:x-user", nil},
		{jsonSample, "", []Field{Host}, "a.test b.test c.test", "host", nil},
		{ownCombinedSample, "", []Field{"cookie:sid", IP}, `a"b 00ee `, "key", []Field{"cookie:sid"}},
		{logOf("CSV"), "", []Field{None}, " ", "none", nil},
		{"a\nb\n", "", []Field{IP}, "a b", "key", nil},
	} {
		trace, err := OpenForPool("-", strings.NewReader(c.text), TraceOptions{Field: c.field}, c.key)
		var got []string
		for err == nil {
			var key []byte
			if key, err = trace.Next(); err == nil {
				got = append(got, string(key))
			}
		}
		if !errors.Is(err, io.EOF) {
			t.Fatalf("%v: %v", c.key, err)
		}
		s := trace.Summary()
		if strings.Join(got, " ") != c.keys || string(s.Field) != c.taken || !slices.Equal(s.Lacks, c.lacks) || strings.Contains(s.Warning(), "lacks") != (c.lacks != nil) {
			t.Errorf("%.40q with %v: got %q and %+v", c.text, c.key, got, s)
		}
	}
}

func TestALogFlowsFromItsFirstLine(t *testing.T) {
	for _, name := range []string{"nginx", "HAProxy", "Caddy"} {
		trace, err := Open("-", io.MultiReader(strings.NewReader(logOf(name)), stalled{t}), TraceOptions{})
		if err != nil {
			t.Fatal(err)
		}
		if key, err := trace.Next(); string(key) != "/hot" {
			t.Errorf("%s: got %q, %v", name, key, err)
		}
	}
}

// stalled is a pipe with nothing more in it yet.
type stalled struct{ t *testing.T }

func (s stalled) Read([]byte) (int, error) {
	s.t.Error("the trace waited for more lines")
	return 0, io.EOF
}

// FuzzLine reaches deeper than FuzzTrace, since it starts no reader of files.
func FuzzLine(f *testing.F) {
	for _, format := range logFormats {
		f.Add([]byte(strings.TrimSpace(strings.TrimPrefix(format.write(1), format.head))))
	}
	var sources []source
	for _, field := range []Field{Key, URI, Path, IP, Host, "header:user-agent", "cookie:sid", "query:q", "2"} {
		sources = append(sources, newSource(field))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if bytes.ContainsAny(text, "\r\n") {
			return
		}
		readers := []func([]byte, *entry) error{newTable([]byte("ip,url,cookie"), ',').read, newTable([]byte("ip url"), ' ').read}
		for _, r := range lineReaders {
			readers = append(readers, r.read)
		}
		for _, read := range readers {
			var e entry
			if read(unwrapDocker(bytes.Clone(text)), &e) != nil {
				continue
			}
			for _, s := range sources {
				// A byte that is not UTF-8 can become three.
				if value := e.find(&s).value; len(value) > 3*len(text)+1 || s.Field == Path && bytes.Contains(value, []byte("?")) {
					t.Errorf("%s is %q", s.Field, value)
				}
			}
		}
	})
}

func BenchmarkTrace(b *testing.B) {
	for _, f := range logFormats {
		text := f.write(1000)
		b.Run(f.name, func(b *testing.B) {
			for b.Loop() {
				if _, _, err := readAll(strings.NewReader(text), TraceOptions{}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
