package config

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"unicode"
)

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got error: %v\nwant it to contain: %s", err, part)
		}
	}
}

func TestErrorsGiveLineKeyAndCause(t *testing.T) {
	dir := folder(t)
	for _, tc := range []struct{ content, where, cause string }{
		{"# nothing\n", "", "the file is empty"},
		{"listen: ':1'\n", ":1", `"pools" is required`},
		{"- a\n", ":1", "got a list"},
		{"version: 2\nnovelty: 1\n", ":1: version", "it reads version 1"},
		{minimal + "---\nlisten: ':1'\n", ":4", "second YAML document"},
		{"pools:\n  web:\n    backens: [a:1]\n", ":3: pools.web", `unknown key "backens"; did you mean "backends"?`},
		{minimal + "Trusted-Proxies: []\n", ":4", `did you mean "trusted_proxies"?`},
		{minimal + "    health_check: {}\n", ":4: pools.web", `did you mean "health"?`},
		{minimal + "log: {colour: no}\n", ":4: log", "the keys here are format, level"},
		{minimal + "    backends: [b:1]\n", ":4: pools.web", "the first is on line 3"},
		{minimal + "    hash: {family: pairwse}\n", ":4: pools.web.hash.family", `did you mean "pairwise"?`},
		{minimal + "    stats:\n      window: 60\n", ":5: pools.web.stats.window", "needs a unit"},
		{minimal + "    stats:\n      risk: 0,05\n", ":5: pools.web.stats.risk", "is not a number"},
		{minimal + "    stats:\n      risk: 0\n", ":5: pools.web.stats.risk", "above zero"},
		{minimal + "    stats:\n      risk:\n", ":5: pools.web.stats.risk", "got nothing"},
		{minimal + "    key: []\n", ":4: pools.web.key", "is empty"},
		{minimal + "    key:\n      - header: X-Key\n", ":5: pools.web.key[0]", "no space after its colon"},
		{minimal + "    key: heder:X\n", ":4: pools.web.key", "header:"},
		{minimal + "listen: 8080\n", ":4: listen", "is not host:port"},
		{minimal + "listen: {address: ':1', tls: }\n", ":4: listen.tls", "give either cert_file"},
		{minimal + "listen: ${UNSET}\n", ":4: listen", "UNSET is not set"},
		{minimal + "listen: ${A:-${B}}\n", ":4: listen", "write a variable as"},
		{minimal + "listen: !include x\n", ":4: listen", "tags are not supported"},
		{minimal + "admin:\n  listen: ':9090'\n", ":5: admin.listen", "needs a token"},
		{minimal + "listen: 127.0.0.1:9090\n", ":4: listen", "the admin server has this address"},
		{"pools: {'': {backends: 'a:1'}}", ":1: pools", "needs a name"},
		{"pools: {web: {backends: 'a:1, b:1'}}", ":1: pools.web.backends", "write a list"},
		{minimal + "admin:\n  token_file: site.crt\n", ":5: admin.token_file", "one line of printable ASCII"},
		{minimal + "access_log: {path: absent/log}\n", ":4: access_log.path", "folder that does not exist"},
		{minimal + "limits: {max_head_bytes: 32k}\n", ":4: limits.max_head_bytes", "is not a size"},
		{"pools: {web: {backends: ['http://a:1/app']}}", ":1: pools.web.backends[0]", "must end after the port"},
		{minimal + "    pins:\n      k: 127.0.0.1:9002\n", ":5: pools.web.pins", `did you mean "127.0.0.1:9001"?`},
		{minimal + "    pins: pins.csv\n", ":4: pools.web.pins", "pins.csv:2: the pool has no backend"},
		{minimal + "# caf\xe9\n", ":4", "not UTF-8"},
		{minimal + "# \x1b\n", ":4", "U+001B"},
		{minimal + `"\e[2J": 1`, ":4", `\x1b[2J`},

		// The YAML parser's own line is wrong or missing for these.
		{minimal + "\tkey: ip\n", ":4", "not tabs"},
		{minimal + "    key: ip\n   hash: {}\n", ":5", "invalid YAML"},
		{minimal + "routes:\n  - pool: web\n    host: *.example.com\n", ":6", "starts with *"},
		{minimal + "listen: [${ADDRESS}]\n", ":4", "put quotes around a value that has ${"},
		{"version:\u00a01\n" + minimal, ":2", "no-break space with a plain one on the line before"},
		{minimal + "listen: *nowhere\n", ":4", "no anchor"},

		// These are the proxy's and the balancer's objections.
		{minimal + "    stats:\n      window: 1m\n      risk: 2\n", ":6: pools.web.stats.risk", "probability"},
		{minimal + "    reseed:\n      every: 1m\n      rollover: 1h\n", ":6: pools.web.reseed.rollover", "longer than"},
		{minimal + "routes:\n  - pool: web\n  - host: a\n    pool: wbe\n", ":7: routes[1].pool", "wbe"},
		{minimal + "  api:\n    backends: [b:1]\n", ":1: routes", ""},
		{minimal + "  api:\n    discovery: {name: a}\nroutes: {pool: web}", ":5: pools.api.discovery.port", ""},
		{"pools:\n  web:\n    backends:\n      - a:1\n      - nonsense\n", ":5: pools.web.backends[1]", "port"},
		{minimal + "listen:\n  address: ':1'\n  tls: {cert_file: absent, key_file: site.key}\n", ":6: listen.tls", "absent"},
	} {
		_, err := env{}.load(dir, tc.content)
		wantError(t, err, "kwise.yaml"+tc.where+": ", tc.cause)
		if err != nil && strings.Contains(err.Error(), "\n") {
			t.Errorf("one mistake gave several errors:\n%v", err)
		}
	}
}

func TestSeveralProblemsAreReportedUpToALimit(t *testing.T) {
	content := minimal
	for i := range 50 {
		content += fmt.Sprintf("stray%d: 1\n", i)
	}
	_, err := env{}.load("", content)
	wantError(t, err, "kwise.yaml:4: ", "kwise.yaml:13: ", "further problems are not shown")
	if lines := strings.Count(err.Error(), "\n") + 1; lines != maxProblems+1 {
		t.Errorf("got %d lines, want %d", lines, maxProblems+1)
	}
}

func TestSecretsStayOutOfErrors(t *testing.T) {
	const secret = "hunter2-Hunter2"
	dir := t.TempDir()
	write(t, dir, "short", secret)
	write(t, dir, "pins", secret+",a:1,extra\n")
	write(t, dir, "swapped", "127.0.0.1:9001,"+secret+"\n")
	for _, content := range []string{
		secret,
		minimal + "    hash: {secret: " + secret + "}",
		minimal + "    hash: {secret_file: " + secret + "}",
		minimal + "    hash: {secret_file: short}",
		minimal + "admin: " + secret,
		minimal + "admin: {token_file: *" + secret + "}",
		minimal + "    pins: {" + secret + ": nowhere}",
		minimal + "    pins: pins",
		minimal + "    pins: swapped",
		"pools: {web: {backends: 'http://user:" + secret + "@a:1'}}",
		minimal + "    stats: {risk: '${S}'}",
		minimal + "    key: ${S}",
		minimal + "    reseed: {cron: '${S}'}",
		minimal + "routes: {pool: '${S}'}",
		minimal + `routes: {pool: web, request_headers: {set: {Authorization: "${S}\nx"}}}`,
		minimal + `routes: {pool: web, request_headers: {set: {Authorization: "` + secret + `\nx"}}}`,
	} {
		_, err := env{"S": secret}.load(dir, content)
		if err == nil || strings.Contains(strings.ToLower(err.Error()), "hunter2") {
			t.Errorf("%s\ngave: %v", content, err)
		}
	}
	_, err := env{secretVariable: secret}.load(dir, minimal)
	wantError(t, err, secretVariable+": the secret must be at least 16 bytes")
}

func TestOversizedInputIsRefused(t *testing.T) {
	dir := t.TempDir()
	_, err := Load(write(t, dir, "big.yaml", minimal+strings.Repeat("#", maxFileBytes)))
	wantError(t, err, "big.yaml: larger than the limit of 2 MiB")

	laughs := "a0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 30; i++ {
		laughs += fmt.Sprintf("a%d: &a%d [%s]\n", i, i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 9))
	}
	_, err = env{}.load(dir, laughs)
	wantError(t, err, "kwise.yaml:7: with its aliases written out")

	_, err = env{}.load(dir, "pools: &p\n  <<: *p\n")
	wantError(t, err, "kwise.yaml:2: this alias contains itself")

	_, err = env{"A": strings.Repeat("a", 1<<20)}.load(dir, minimal+"listen: "+strings.Repeat("${A}", 17))
	wantError(t, err, "variables add more than the limit")
}

// namesFile matches the keys that would have a fuzzer open paths of its own.
var namesFile = regexp.MustCompile(`_file|pins`)

func FuzzParse(f *testing.F) {
	f.Add(regexp.MustCompile(`(?m)^.*(_file|pins|tenant|certificates|tls:$).*\n`).ReplaceAllString(string(must(os.ReadFile("testdata/version1.yaml"))), ""))
	f.Add(minimal)
	f.Add("pools: {a: &a {backends: '${A:-x}:1'}, b: {<<: [*a]}}\nroutes: {pool: a}")
	f.Fuzz(func(t *testing.T, content string) {
		if namesFile.MatchString(content) {
			t.Skip()
		}
		c, err := env{"A": "value"}.load("", content)
		if err == nil {
			if len(c.Proxy.Pools) == 0 || len(c.Proxy.Listeners) == 0 {
				t.Errorf("accepted a config that serves nothing: %+v", c)
			}
			return
		}
		for line := range strings.SplitSeq(err.Error(), "\n") {
			if !strings.HasPrefix(line, "kwise.yaml:") || strings.ContainsFunc(line, unicode.IsControl) {
				t.Errorf("badly formed error: %q", line)
			}
		}
	})
}
