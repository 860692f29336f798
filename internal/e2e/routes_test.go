//go:build linux

package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"kwise/internal/testkit"
)

// page is a response with its body.
type page struct {
	*http.Response
	text string
}

// visitor sends requests as they are written, and follows no redirect.
type visitor struct {
	t         *testing.T
	transport *http.Transport
}

func newVisitor(t *testing.T, config *tls.Config) visitor {
	v := visitor{t, &http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: true, ResponseHeaderTimeout: patience}}
	t.Cleanup(v.transport.CloseIdleConnections)
	return v
}

// get takes further fields as names and values in turn.
func (v visitor) get(url, host string, fields ...string) page {
	v.t.Helper()
	req, err := http.NewRequestWithContext(v.t.Context(), http.MethodGet, url, nil)
	must(v.t, err)
	req.Host = host
	for i := 0; i < len(fields); i += 2 {
		req.Header.Add(fields[i], fields[i+1])
	}
	resp, err := v.transport.RoundTrip(req)
	must(v.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	must(v.t, err)
	return page{resp, string(body)}
}

// outcome is the status, and then the Location or else the body.
func (p page) outcome() string {
	if location := p.Header.Get("Location"); location != "" {
		return fmt.Sprint(p.StatusCode, " ", location)
	}
	return fmt.Sprint(p.StatusCode, " ", strings.TrimSpace(p.text))
}

// serveMirror starts a backend that answers with its name, the target, and the
// fields that the query names under "show". It redirects to "to", in which SELF
// stands for its address.
func serveMirror(t *testing.T, name string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Powered-By", name)
		if to := r.URL.Query().Get("to"); to != "" {
			w.Header().Set("Location", strings.ReplaceAll(to, "SELF", fmt.Sprint(r.Context().Value(http.LocalAddrContextKey))))
			w.WriteHeader(http.StatusSeeOther)
		}
		r.Header.Set("Host", r.Host)
		fmt.Fprint(w, name, " ", r.URL.Path)
		for _, field := range r.URL.Query()["show"] {
			fmt.Fprint(w, " ", strings.Join(r.Header.Values(field), "|"))
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

const siteConfig = `
listen: [127.0.0.1:0, {address: "127.0.0.1:0", tls: {cert_file: %q, key_file: %q}}]
admin: {listen: "127.0.0.1:0"}
access_log: {path: stdout}
pools: {app: {backends: %q}, web: {backends: %q}}
routes:
  - {scheme: http, redirect: {to: "https://{host}{uri}", status: 308}}
  - {scheme: http, path_prefix: /plain, pool: web}
  - {host: [example.test, "*.example.test"], pool: web}
  - host: example.test
    path_prefix: /old
    redirect: {to: "{rest}"}
    response_headers: {set: {Cache-Control: no-store}}
  - host: [example.test, www.example.test]
    path_prefix: /app
    pool: app
    strip_prefix: true
    rewrite_location: true
    request_headers:
      set: {X-Literal: "{host}"}
      template: {X-Real-IP: "{client_ip}", X-Request-Id: "{request_id}", X-Url: "{scheme}://{hostport}{uri}", Host: "inner.{host}"}
    response_headers:
      template: {X-Request-Id: "{request_id}"}
`

func TestRoutesMatchRedirectAndRewrite(t *testing.T) {
	ca := testkit.NewAuthority(t)
	cert := ca.Issue(t, "127.0.0.1")
	file := fmt.Sprintf(siteConfig, cert.CertFile, cert.KeyFile, serveMirror(t, "app"), serveMirror(t, "web"))
	k, v := run(t, file), newVisitor(t, &tls.Config{RootCAs: ca.Roots})
	plain, secure := "http://"+k.proxy, "https://"+k.Await(2, `msg=listening address=(\S+)`)

	type visit struct{ url, host, want string }
	claims := []string{"X-Forwarded-Proto", "https", "X-Forwarded-For", "192.0.2.1", "X-Forwarded-Prefix", "/outer", "X-Url", "forged"}
	check := func(visits ...visit) {
		t.Helper()
		for _, c := range visits {
			if got := v.get(c.url, c.host, claims...).outcome(); got != c.want {
				t.Errorf("%s for %s: got %q, want %q", c.url, c.host, got, c.want)
			}
		}
	}
	check(
		visit{plain + "/app/a%2Fb?c=d", "Example.test:80", "308 https://example.test/app/a%2Fb?c=d"},
		visit{plain + "/plain/a", "example.test", "200 web /plain/a"},
		visit{secure + "/a", "a.example.test", "200 web /a"},
		visit{secure + "/app/a", "a.example.test", "200 web /app/a"},
		visit{secure + "/app/a", "www.example.test", "200 app /a"},
		visit{secure + "/a", "other.test", "404 404 Not Found: no route matches"},
		visit{secure + "/old/a?b", "example.test", "302 /a?b"},
		visit{secure + "/old//evil.test", "example.test", "302 /evil.test"},
		visit{secure + "/app?show=X-Real-IP&show=X-Literal&show=Host&show=X-Forwarded-Prefix", "example.test", "200 app / 127.0.0.1 {host} inner.example.test /app"},
		visit{secure + "/app?show=X-Url&{client_ip}", "example.test:1", "200 app / https://example.test:1/app?show=X-Url&{client_ip}"},
		visit{secure + "/app?to=/login", "example.test", "303 /app/login"},
		visit{secure + "/app?to=https://example.test/login", "example.test", "303 https://example.test/app/login"},
		visit{secure + "/app?to=http://SELF/login", "example.test", "303 /app/login"},
		visit{secure + "/app?to=https://other.test/login", "example.test", "303 https://other.test/login"},
		visit{secure + "/?to=/login", "example.test", "303 /login"},
	)
	if got := v.get(secure+"/old", "example.test").Header.Get("Cache-Control"); got != "no-store" {
		t.Errorf("a redirect has Cache-Control %q", got)
	}

	ids := map[string]bool{}
	for range 3 {
		got := v.get(secure+"/app?show=X-Request-Id", "example.test", "X-Request-Id", "forged")
		id := got.Header.Get("X-Request-Id")
		if len(id) != 32 || ids[id] || got.text != "app / "+id {
			t.Fatalf("the client got the id %q after %v, and the backend answered %q", id, ids, got.text)
		}
		ids[id] = true
		testkit.Eventually(t, "the id in the access log", func() bool { return strings.Contains(k.Output(), `"request_id":"`+id+`"`) })
	}
	wantText(t, "the access log", k.Output(), `"status":308`)

	// Behind a proxy that ends TLS, the redirect to HTTPS must not loop.
	k.reload(file + "trusted_proxies: [127.0.0.1]\n")
	check(
		visit{plain + "/app?show=X-Real-IP&show=X-Forwarded-Prefix", "example.test", "200 app / 192.0.2.1 /outer/app"},
		visit{plain + "/app?to=/outer/app/login", "example.test", "303 /outer/app/login"},
	)
}

func TestPrometheusWorksUnderAStrippedPrefix(t *testing.T) {
	prometheus := testkit.FindTool(t, "prometheus")
	for name, flags := range map[string][]string{
		"unaware of it": nil,
		"told of it":    {"--web.external-url=http://example.test/prom", "--web.route-prefix=/"},
	} {
		t.Run(name, func(t *testing.T) {
			folder := t.TempDir()
			must(t, os.WriteFile(filepath.Join(folder, "config"), []byte("{}"), 0o600))
			server := testkit.Start(t, nil, prometheus, append(flags,
				"--config.file="+filepath.Join(folder, "config"), "--storage.tsdb.path="+folder, "--web.listen-address=127.0.0.1:0")...)
			k, v := run(t, fmt.Sprintf(`
listen: 127.0.0.1:0
admin: {listen: "127.0.0.1:0"}
pools: {prom: {backends: %q}}
routes: [{path_prefix: /prom, pool: prom, strip_prefix: true, rewrite_location: true}]
`, server.Await(1, `msg="Listening on".* address=(\S+)`))), newVisitor(t, nil)
			server.AwaitLog(1, "Server is ready")
			get := func(target string) page { return v.get("http://"+k.proxy+target, "example.test") }

			got := get("/prom")
			for range 5 {
				if location := got.Header.Get("Location"); location != "" {
					got = get(location)
				}
			}
			wantText(t, "the first page", got.outcome(), "200 ", "<title>Prometheus")
			wantText(t, "a query", get("/prom/api/v1/query?query=6*7").outcome(), "200 ", `"42"`)
			if flags == nil {
				return // the links in its pages are its own to write
			}
			scripts := regexp.MustCompile(`<script[^>]* src="([^"]+)"`).FindAllStringSubmatch(got.text, -1)
			if len(scripts) == 0 {
				t.Fatal("the page has no script")
			}
			for _, script := range scripts {
				url, err := got.Request.URL.Parse(script[1])
				must(t, err)
				if status := get(url.RequestURI()).StatusCode; status != http.StatusOK {
					t.Errorf("%s: got status %d", url, status)
				}
			}
		})
	}
}
