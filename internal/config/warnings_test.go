package config

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// warningsOf loads a config, with a secret, beside a file of pins.
func warningsOf(t *testing.T, config, pins string) ([]string, error) {
	t.Helper()
	t.Setenv(secretVariable, "0123456789abcdef")
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{"k.yaml": config, "pins.csv": pins} {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	c, err := Load("k.yaml")
	if err != nil {
		return nil, err
	}
	return c.Warnings(), nil
}

// Lines that are appended to these are line 4 and line 7.
const (
	inPool   = "pools:\n  web:\n    backends: [a:1, b:1]\n    "
	inHeader = "pools: {web: {backends: a:1}}\nroutes:\n- pool: web\n  request_headers:\n    set:\n      X-Fine: yes\n      "
)

func TestWarningsGiveTheLineAndTheRemedy(t *testing.T) {
	for config, want := range map[string]string{
		inHeader + "X-Real-IP: $remote_addr":                  `:7: routes\[0\].request_headers.set.X-Real-IP: \$remote_addr is sent as it stands.*CLIENT`,
		inHeader + "X-Real-IP: '%[src]'":                      `:7: .*%\[src\] is sent.*CLIENT`,
		inHeader + "X-Site: '{host}'":                         `:7: .*\{host\} is sent.*from set to template$`,
		inHeader + "X-Url: hunter2 https://$host$request_uri": `:7: .*X-Url: \$host is sent`,
		inHeader + "X-Ip: '{http.request.remote.host}'":       `:7: .*remote.host\} is sent.*CLIENT`,
		inHeader + "X-Ip: '%DOWNSTREAM_REMOTE_ADDRESS%'":      `:7: .*ADDRESS% is sent.*CLIENT`,
		inHeader + "X-Ip: '%{REMOTE_ADDR}s'":                  `:7: .*ADDR\}s is sent.*CLIENT`,
		inHeader + "X-Cipher: $ssl_cipher":                    `:7: .*Write the value itself`,
		inHeader + "X-Forwarded-Proto: $scheme":               `:7: .*Remove the rule: kwise .* sets X-Forwarded-For`,
		inHeader + "Host: $host":                              `:7: .*Remove the rule: kwise passes Host on`,

		"pools: {web: {backends: a:1}}\nroutes:\n- pool: web\n  host: _": `:4: routes\[0\].host: .*leave host out`,

		inPool + "key: [ip, 'header:X-User']":          `:4: pools.web.key\[1\]: header:x-user is never used.*every request has ip.*put those that can be absent first`,
		inPool + "key:\n    - path\n    - query:id":    `:6: .*query:id is never used.*has path`,
		inPool + "key: [host, uri]":                    `:4: .*uri is never used`,
		inPool + "key: ['header:X-A', 'header:x-a']":   `:4: .*listed twice`,
		inPool + "key: ['cookie:sid', ip]":             `:4: pools.web.key\[1\]: .*first request has no cookie.*add sticky`,
		inPool + "key: header:X-Forwarded-For":         `:4: .*only from trusted_proxies`,
		inPool + "key: ['header:X-Real-IP', path]":     `:4: .*only from trusted_proxies`,
		inPool + "max_load_factor: 125":                `:4: pools.web.max_load_factor: .*not a percentage: write 1.25$`,
		inPool + "max_imbalance: 105":                  `:4: .*write 1.05$`,
		inPool + "max_load_factor: 2":                  `:4: .*nothing is limited`,
		inPool + "health: {probe: tcp, path: /health}": `:4: .*Set probe: http`,

		inPool + "pins:\n      10.0.0.1: a:1\n      10.0.0.0/8: a:1": `:6: pools.web.pins: no request can match this pin: .*never a network: pin each address`,
		inPool + "pins: {'2001:DB8::1': a:1}":                        `:4: .*shortest form`,
		inPool + "pins: {hunter2: a:1, hunter22: a:1}":               `:4: .*this pin, or 1 more like it: an ip key is an address`,
		inPool + "pins: {Shop.example: a:1}\n    key: host":          `:4: .*lower case`,
		inPool + "pins: {'shop.example:80': a:1}\n    key: host":     `:4: .*no port`,
		inPool + "pins: {'*.example': a:1}\n    key: host":           `:4: .*no wildcard`,
		inPool + "pins: {'/a?b': a:1}\n    key: path":                `:4: .*set key: uri`,
		inPool + "pins: {index.html: a:1}\n    key: uri":             `:4: .*start it with "/"`,
		inPool + "pins: pins.csv":                                    `:4: pools.web.pins: pins.csv:3: no request can match this pin: .*never a network`,
	} {
		want = strings.NewReplacer("CLIENT", `template: \{X-[\w-]+: "\{client_ip\}"\}$`).Replace(want)
		got, err := warningsOf(t, config, "key,backend\n10.0.0.1,a:1\n10.0.0.0/8,b:1\n")
		if len(got) != 1 || !regexp.MustCompile(`^k\.yaml`+want).MatchString(got[0]) || strings.Contains(got[0], "hunter2") {
			t.Errorf("%s\ngot  %q, %v\nwant %s", config, got, err, want)
		}
	}
}

func TestSoundConfigsRaiseNoWarning(t *testing.T) {
	example, err := os.ReadFile("../../config.example.yaml")
	if err != nil {
		t.Fatal(err)
	}
	for _, config := range []string{
		string(example),
		inHeader + `Authorization: 'Basic pa$host$$word%41%C3%A9'`,
		inHeader + `Report-To: '{"group":"a","endpoints":[{"url":"https://a.example"}]}'`,
		inHeader + `X-Price: $5, or 10% off`,
		inPool + "key: ['header:X-User', 'query:user', ip]\n    pins: {Anything/8: a:1}",
		inPool + "key: 'cookie:sid'\n    max_load_factor: 1.25",
		inPool + "key: header:X-Real-IP\ntrusted_proxies: [10.0.0.0/8]",
		inPool + "key: host\n    pins: {'[::1]': a:1, shop.example: b:1}",
		inPool + "pins: {'2001:db8::1': a:1, 10.0.0.1: b:1}",
	} {
		if got, err := warningsOf(t, config, ""); err != nil || got != nil {
			t.Errorf("%s\ngot %q, %v", config, got, err)
		}
	}
}

// The configs in the manual are there to be copied.
func TestTheManualsConfigsRaiseNoWarning(t *testing.T) {
	dir := folder(t)
	for _, content := range manualsConfigs(t) {
		c := env{secretVariable: fileSecret, tokenVariable: "t"}.mustLoad(t, dir, content)
		if got := c.Warnings(); got != nil {
			t.Errorf("%q, in\n%s", got, content)
		}
	}
}

func TestPinsWithAnotherHeadingMentionHeadings(t *testing.T) {
	for _, pins := range []string{"tenant,server\nk,a:1\n", "tenant;server;note\nk;a:1;x\n", "# pins\nkey\tnode\nk\ta:1\n", "Pins\nkey,backend\nk,a:1\n"} {
		if _, err := warningsOf(t, inPool+"pins: pins.csv", pins); err == nil || !strings.Contains(err.Error(), "heading") {
			t.Errorf("%q: got %v", pins, err)
		}
	}
	if _, err := warningsOf(t, inPool+"pins: pins.csv", "k,a:1\nl,c:1\n"); err == nil || strings.Contains(err.Error(), "heading") {
		t.Errorf("a later row: got %v", err)
	}
}
