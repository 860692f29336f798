package route

import (
	"net/url"
	"strings"
	"testing"

	"kwise/proxy/internal/http1"
)

// routed returns a request that has been through the table of one route, or nil
// if it is refused on the way.
func routed(prefix, host, target string) (*Origin, *http1.Request) {
	r := &http1.Request{Method: []byte("OPTIONS"), Host: []byte(host), Target: []byte(target)}
	o, table := new(Origin), testTable(prefix+"/")
	o.Reset(&Peer{Text: []byte("192.0.2.1")})
	if Check(r).Failed() {
		return nil, nil
	}
	o.Identify(r, nil)
	if _, f := o.Route(r, &table); f.Failed() {
		return nil, nil
	}
	return o, r
}

func TestTemplate_Expands(t *testing.T) {
	o, _ := routed("/app", "Example.COM.:8443", "//app/{host}?b={uri}")
	for text, want := range map[string]string{
		"":                            "",
		"{client_ip} by {scheme}":     "192.0.2.1 by http",
		"{host}|{hostport}|{host}":    "example.com|Example.COM.:8443|example.com",
		"{uri}":                       "//app/{host}?b={uri}",
		"{path} {query} {rest}":       "//app/{host} b={uri} /{host}?b={uri}",
		`{{"a":"{{{scheme}}}"}} $foo`: `{"a":"{http}"} $foo`,
	} {
		template, err := ParseTemplate(text, "/app/")
		if got := o.expand(template); err != nil || string(got) != want {
			t.Errorf("%s: got %q, %v; want %q", text, got, err, want)
		}
	}
	if o.RequestID() != nil {
		t.Error("an id was drawn that no template asked for")
	}
}

func TestParseTemplate_NamesTheMistake(t *testing.T) {
	for text, want := range map[string]string{
		"{remote_addr}": "unknown variable {remote_addr}; there are {client_ip}, ", "{HOST}": "unknown variable",
		"{host": "brace", "host}": "brace", "{}": "brace", `{"token": 1}`: "brace", "{{host}": "brace",
		strings.Repeat("{uri}", maxVariables+1): "16 variables", strings.Repeat("x", maxTemplateBytes+1): "4 KiB",
	} {
		if _, err := ParseTemplate(text, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: got %v, want %s", text, err, want)
		}
	}
}

func TestRedirect_Location(t *testing.T) {
	for _, tc := range []struct{ to, prefix, host, target, want string }{
		{"https://{host}{uri}", "", "A.test:80", "/a%2Fb?c=%20&d", "https://a.test/a%2Fb?c=%20&d"},
		{"https://{host}:8443{uri}", "", "[::1]:80", "/", "https://[::1]:8443/"},
		{"{scheme}://www.{hostport}{path}", "", "a.test:81", "/a?b", "http://www.a.test:81/a"},
		{"https://b.test{uri}", "", "a", "*", "https://b.test/*"},
		{"https://b.test{uri}", "", "a", "//evil.test/", "https://b.test//evil.test/"},
		{"https://b.test{rest}", "/old", "a", "/old?x", "https://b.test?x"},
		{"/new{rest}", "/old", "a", "/old", "/new"},
		{"/new{rest}", "/old", "a", "/old/a?b", "/new/a?b"},
		{"{rest}", "/old", "a", "/old", "/"},
		{"{rest}", "/old", "a", "/old///evil.test", "/evil.test"},
		{"{rest}", "/old", "a", `/old/\evil.test`, "/%5Cevil.test"},
		{"{path}/", "", "a", "//evil.test", "/evil.test/"},
		{"/{query}", "", "a", "/?/evil.test", "/evil.test"},
		{"{uri}", "", "a", "/\"<caf\xc3\xa9>", "/%22%3Ccaf%C3%A9%3E"},
		{"/login?next={uri}&a=1", "", "a", "/b?c=%20&admin=1", "/login?next=/b%3Fc%3D%2520%26admin%3D1&a=1"},
		{"/search?{query}#top", "", "a", "/?q=1&r=2", "/search?q=1&r=2#top"},
		{"https://{host}{uri}", "", "", "/evil.test", "bad_request"},
		{"https://{hostport}{uri}", "", ":80", "/evil.test", "bad_request"},
	} {
		redirect, err := NewRedirect(tc.to, 302, tc.prefix)
		if err != nil {
			t.Fatalf("%s: %v", tc.to, err)
		}
		o, _ := routed(tc.prefix, tc.host, tc.target)
		if got, f := o.Location(redirect); string(got)+f.Reason.String() != tc.want {
			t.Errorf("%s for %s: got %s%s, want %s", tc.to, tc.target, got, f.Reason, tc.want)
		}
	}
}

func TestNewRedirect_RefusesWhatLetsAPathChooseTheSite(t *testing.T) {
	for _, to := range []string{
		"https://{uri}", "https:/{uri}", "https:{uri}", "https://a.test{query}", "https://{query}.test/", "https:///a", "//{path}",
		"{query}", "{host}{uri}", "a.test/b", "?a", "javascript:a", "https://u@a.test/", `/\a`, "/a b",
	} {
		if _, err := NewRedirect(to, 302, ""); err == nil {
			t.Errorf("%s is accepted", to)
		}
	}
}

// Whatever the template, two targets must lead to the same site.
func FuzzRedirect(f *testing.F) {
	for _, to := range []string{"https://{host}{uri}", "{rest}", "/{path}", "https://b.test{rest}{query}", "//b.test?{query}", "{path}{query}"} {
		for _, target := range []string{"//evil.test", `/\evil.test`, "/?@evil.test", "/?//evil.test", "*", "http://a.test//evil.test"} {
			f.Add(to, target)
		}
	}
	base := &url.URL{Scheme: HTTP, Host: "a.test", Path: "/"}
	f.Fuzz(func(t *testing.T, to, target string) {
		redirect, err := NewRedirect(to, 302, "")
		if o, r := routed("", base.Host, target); err != nil || o == nil || string(r.Host) != base.Host {
			return
		}
		var sites []string
		for _, target := range []string{"/", target} {
			o, _ := routed("", base.Host, target)
			location, _ := o.Location(redirect)
			if !within(&urlChars, location) || strings.HasPrefix(string(location), "///") {
				t.Fatalf("%s for %q: browsers differ on %q", to, target, location)
			}
			resolved, err := base.Parse(strings.ReplaceAll(string(location), "%", "x"))
			if err != nil {
				return
			}
			sites = append(sites, resolved.Scheme+"://"+resolved.Host)
		}
		if sites[0] != sites[1] {
			t.Fatalf("%s leads to %s, but for %q to %s", to, sites[0], target, sites[1])
		}
	})
}

func TestOrigin_RestorePrefix(t *testing.T) {
	mount := NewMount("/caf\xc3\xa9/", true)
	o, r := routed("/caf\xc3\xa9", "a.test", "/caf%C3%A9/x")
	rules := NewRules(map[string]Template{"Host": Literal("inner")}, nil)
	o.Rewrite(r, &rules, mount)
	const prefix = "/caf%C3%A9"
	if got := string(r.Target) + " " + string(r.Field("x-forwarded-prefix")); got != "/x "+prefix {
		t.Errorf("got the target and prefix %s", got)
	}
	for location, want := range map[string]string{
		"/": prefix + "/", "/a?b=//c": prefix + "/a?b=//c", "/a//b": prefix + "/a//b", prefix + "s": prefix + prefix + "s",
		"https://A.test/a": "https://A.test" + prefix + "/a", "http://a.test:80?b": "http://a.test:80" + prefix + "/?b", "//a.test": "//a.test" + prefix + "/",
		"http://inner/a": prefix + "/a", "http://10.0.0.1:81//evil.test": prefix + "//evil.test", "http://inner" + prefix + "/a": prefix + "/a",

		prefix: "", prefix + "/a": "", prefix + "?a": "", "a": "", "../a": "", "?a": "", "": "", "app://a.test/a": "",
		"https://b.test/a": "", "//b.test/a": "", "http://a.test:81/a": "", "http://a.test.evil.test/": "", "http://a.test@evil.test/": "",
	} {
		if want == "" {
			want = location
		}
		fields := []http1.Field{http1.NewField("location", location), http1.NewField("Content-Location", location), http1.NewField("Link", location)}
		o.RestorePrefix(fields, mount, r, "10.0.0.1:81")
		if string(fields[0].Value) != want || string(fields[1].Value) != want || string(fields[2].Value) != location {
			t.Errorf("%s: got %q, %q and %q, want %s", location, fields[0].Value, fields[1].Value, fields[2].Value, want)
		}
	}
}

func TestOrigin_RestorePrefixKeepsAnEchoedPathOnTheSite(t *testing.T) {
	mount := NewMount("/app", true)
	for _, target := range []string{"/app/%2fevil.test/a", "/app//%2Fevil.test/a", `/app/\evil.test/a`} {
		o, r := routed("/app", "a.test", target)
		o.Rewrite(r, new(Rules), mount)
		for location, want := range map[string]string{
			"//evil.test/a/": "/app//evil.test/a/", "///evil.test/a/": "/app///evil.test/a/", "https://b.test/": "https://b.test/",
		} {
			fields := []http1.Field{http1.NewField("Location", location)}
			if o.RestorePrefix(fields, mount, r, "10.0.0.1:81"); string(fields[0].Value) != want {
				t.Errorf("%s for %s: got %s, want %s", location, target, fields[0].Value, want)
			}
		}
	}
}

// To CGI, WSGI and PHP, X_Client and X-Client are one field.
func TestRules_DropAClientsSpellingWithUnderscores(t *testing.T) {
	client, _ := ParseTemplate("{client_ip}", "")
	rules := NewRules(map[string]Template{"X-Client": client}, []string{"X-Is-Admin", "X_User"})
	o, _ := routed("", "a.test", "/")
	var fields []http1.Field
	for _, name := range []string{"x_client", "X_Is-ADMIN", "X_User", "X-User", "X_Clients"} {
		fields = append(fields, http1.NewField(name, "1"))
	}
	var got []string
	for _, f := range rules.Apply(fields, o) {
		got = append(got, string(f.Name)+"="+string(f.Value))
	}
	if want := "X-User=1 X_Clients=1 X-Client=192.0.2.1"; strings.Join(got, " ") != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
