//go:build linux

package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"kwise/internal/testkit"
)

// migration is one of the whole configs in the guide.
type migration struct {
	// peer returns the peer's config for a folder and two addresses, and its arguments.
	peer   func(config, folder, plain, secure string) (string, []string)
	visits []siteVisit
}

// siteVisit is a request that the peer and kwise must answer alike. A backend's
// name is the third number of its address in the guide.
type siteVisit struct{ url, want string }

var migrations = map[string]migration{
	"nginx": {
		func(config, folder, plain, secure string) (string, []string) {
			config = strings.NewReplacer("listen 80", "listen "+plain, "listen 443", "listen "+secure).Replace(config)
			for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
				config += kind + "_temp_path " + folder + ";\n"
			}
			return "daemon off; master_process off; pid pid; events {} http { access_log off; absolute_redirect off;\n" + config + "}",
				[]string{"-e", "stderr", "-p", folder, "-c", "config"}
		},
		[]siteVisit{
			{"http://www.example.com/a?b", "301 https://www.example.com/a?b"},
			{"https://example.com/a?show=Host&show=X-Real-IP&show=X-Forwarded-Proto", "200 1 /a example.com 127.0.0.1 https"},
			{"https://www.example.com/images/a.png", "200 2 /images/a.png"},
			{"https://example.com/prometheus/graph?show=X-Forwarded-For", "200 3 /graph 127.0.0.1"},
			{"https://example.com/prometheus/?to=/graph", "303 /prometheus/graph"},
			{"https://example.com/blog/a?b", "301 /news/a?b"},
		},
	},
	"haproxy": {
		func(config, _, plain, secure string) (string, []string) {
			return strings.NewReplacer("bind :80", "bind "+plain, "bind :443", "bind "+secure, "maxconn 20000", "maxconn 100").Replace(config),
				[]string{"-db", "-f", "config"}
		},
		[]siteVisit{
			{"http://shop.example.com/a?b", "301 https://shop.example.com/a?b"},
			{"https://shop.example.com/a?show=X-Forwarded-For&show=X-Forwarded-Proto", "200 1 /a 127.0.0.1 https"},
			{"https://api.example.com/a", "200 2 /a"},
		},
	},
	"caddy": {
		func(config, _, plain, secure string) (string, []string) {
			_, plainPort, _ := net.SplitHostPort(plain)
			_, securePort, _ := net.SplitHostPort(secure)
			options := "admin off\nauto_https disable_certs\nhttp_port " + plainPort + "\nhttps_port " + securePort + "\nservers {\nprotocols h1 h2\n}"
			return strings.NewReplacer("email ops@example.com", options, "example.com {\n", "example.com {\nbind 127.0.0.1\ntls site.crt site.key\n").Replace(config),
				[]string{"run", "--adapter", "caddyfile", "--config", "config"}
		},
		[]siteVisit{
			{"http://example.com/a?b", "308 https://example.com/a?b"},
			{"https://www.example.com/a?b", "301 https://example.com/a?b"},
			{"https://example.com/a", "200 1 /a"},
			{"https://example.com/api/a?show=X-Real-IP", "200 2 /a 127.0.0.1"},
		},
	},
}

// Package config loads the guide's files as they stand. Here they run on loopback,
// with a certificate from a file, and so does each original whose program is installed.
func TestMigratedConfigsAnswerAsTheOriginalsDo(t *testing.T) {
	guide, err := os.ReadFile(filepath.Join(moduleRoot, "docs", "migrating.md"))
	must(t, err)
	for program, m := range migrations {
		t.Run(program, func(t *testing.T) {
			blocks := regexp.MustCompile("(?s)```" + program + `\w*\n(.*?)` + "```.*?```yaml\n(.*?)```").FindSubmatch(guide)
			if blocks == nil {
				t.Fatal("the guide lacks a config and its translation")
			}
			site := newSite(t)
			original, ours := site.onLoopback(string(blocks[1])), site.onLoopback(string(blocks[2]))

			ours = regexp.MustCompile(`(?m)^(state_dir|acme):.*\n`).ReplaceAllString(ours, "")
			ours = regexp.MustCompile(`(?m)^    tls: .*`).ReplaceAllLiteralString(ours, fmt.Sprintf("    tls: {cert_file: %q, key_file: %q}", site.cert.CertFile, site.cert.KeyFile))
			k := run(t, "admin: {listen: '127.0.0.1:0'}\n"+regexp.MustCompile(`":(80|443)"`).ReplaceAllString(ours, "127.0.0.1:0"))
			site.check(t, m.visits, k.proxy, k.Await(2, `msg=listening address=(\S+)`))

			t.Run("original", func(t *testing.T) {
				path, err := exec.LookPath(program)
				if err != nil {
					t.Skip(err)
				}
				plain, secure := unusedAddress(t), unusedAddress(t)
				config, args := m.peer(original, site.folder, plain, secure)
				must(t, os.WriteFile(filepath.Join(site.folder, "config"), []byte(config), 0o600))
				cmd := testkit.Command(path, args...)
				cmd.Dir, cmd.Env = site.folder, []string{"HOME=" + site.folder}
				peer := testkit.StartCommand(t, cmd)
				testkit.Eventually(t, program+" to listen", func() bool { return !peer.Running() || accepts(plain) && accepts(secure) })
				site.check(t, m.visits, plain, secure)
			})
		})
	}
}

// site has what the guide's configs refer to.
type site struct {
	t        *testing.T
	folder   string
	ca       *testkit.Authority
	cert     testkit.Certificate
	backends map[string]string // by their addresses in the guide
}

func newSite(t *testing.T) *site {
	s := &site{t: t, folder: t.TempDir(), ca: testkit.NewAuthority(t), backends: map[string]string{}}
	s.cert = s.ca.Issue(t, "example.com", "*.example.com")
	chain, err := os.ReadFile(s.cert.CertFile)
	must(t, err)
	key, err := os.ReadFile(s.cert.KeyFile)
	must(t, err)
	for name, content := range map[string]string{"site.crt": string(chain), "site.key": string(key), "site.pem": string(chain) + string(key)} {
		must(t, os.WriteFile(filepath.Join(s.folder, name), []byte(content), 0o600))
	}
	return s
}

func (s *site) onLoopback(config string) string {
	_, healthPort, _ := net.SplitHostPort(serveMirror(s.t, "health"))
	config = strings.NewReplacer("8081", healthPort, "/run/app", s.folder).Replace(config)
	return regexp.MustCompile(`10\.0\.\d\.\d:\d+`).ReplaceAllStringFunc(config, func(address string) string {
		if s.backends[address] == "" {
			s.backends[address] = serveMirror(s.t, strings.Split(address, ".")[2])
		}
		return s.backends[address]
	})
}

func (s *site) check(t *testing.T, visits []siteVisit, plain, secure string) {
	t.Helper()
	for _, visit := range visits {
		scheme, rest, _ := strings.Cut(visit.url, "://")
		host, target, _ := strings.Cut(rest, "/")
		address := map[string]string{"http": plain, "https": secure}[scheme]
		got := newVisitor(t, &tls.Config{RootCAs: s.ca.Roots, ServerName: host}).get(scheme+"://"+address+"/"+target, host)
		if got.outcome() != visit.want || got.Header.Get("X-Powered-By") != "" {
			t.Errorf("%s: got %q with %v, want %q", visit.url, got.outcome(), got.Header, visit.want)
		}
	}
}

// unusedAddress is for a program that cannot take port 0 and tell what it got.
func unusedAddress(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	return l.Addr().String()
}

func accepts(address string) bool {
	conn, err := net.Dial("tcp", address)
	return err == nil && conn.Close() == nil
}
