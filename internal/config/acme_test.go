package config

import (
	"path/filepath"
	"strings"
	"testing"
)

const acmeSite = `state_dir: state
acme: {accept_terms: true, directory: "https://127.0.0.1:1/dir"}
listen: {address: "127.0.0.1:8443", tls: {acme: [example.com]}}
pools: {web: {backends: "a:1"}}
`

func TestACME_KeepsItsFilesInTheStateFolder(t *testing.T) {
	dir := folder(t)
	c := must(env{}.load(dir, acmeSite))
	if want := filepath.Join(dir, "state", "acme"); c.Proxy.ACME.Storage != want || c.CheckHost() != nil {
		t.Errorf("got %s and %v, want %s", c.Proxy.ACME.Storage, c.CheckHost(), want)
	}
	c = must(env{}.load(dir, strings.Replace(acmeSite, "acme: {", "acme: {storage: site.crt, ", 1)))
	wantError(t, c.CheckHost(), ":2: acme.storage: ")
}

func TestACME_NamesWhatIsWrong(t *testing.T) {
	dir := folder(t)
	for _, c := range [][3]string{
		{"state_dir: state", "", ":2: acme: certificates must outlast a restart, so set state_dir or acme.storage"},
		{"accept_terms: true, ", "", ":2: acme.accept_terms: must be true"},
		{"https://", "http://", ":2: acme.directory: is not an https URL"},
		{"accept_terms", "email: 'Ops <ops@example.com>', accept_terms", "is not an email address"},
		{"accept_terms", "ca_file: site.key, accept_terms", ":2: acme.ca_file: "},
		{"example.com", "'*.example.com'", ":3: listen.tls.acme[0]: a wildcard needs a DNS challenge"},
		{"example.com", "../example.com", "is not a DNS name"},
		{"example.com", "bücher.example", "Punycode"},
		{"example.com", "192.0.2.1", "is not a DNS name"},
		{"[example.com]", "[]", "listen.tls.acme: is empty"},
		{"tls:", "h2c: true, tls:", "is for listeners without TLS"},
	} {
		_, err := env{}.load(dir, strings.Replace(acmeSite, c[0], c[1], 1))
		wantError(t, err, c[2])
	}
}
