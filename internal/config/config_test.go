package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"kwise/balancer"
	"kwise/internal/disk"
	"kwise/proxy"
)

const (
	minimal    = "pools:\n  web:\n    backends: [127.0.0.1:9001]\n"
	fileSecret = "a secret of enough bytes"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func write(t testing.TB, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// folder holds the files that the tests' configs name.
func folder(t testing.TB) string {
	dir := t.TempDir()
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{DNSNames: []string{"example.com"}, NotAfter: time.Now().Add(time.Hour)}
	cert := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	write(t, dir, "site.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})))
	write(t, dir, "site.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})))
	write(t, dir, "kwise.secret", fileSecret+"\n")
	write(t, dir, "admin.token", "a-token\r\n")
	write(t, dir, "pins.csv", "key,backend\ntenant-7,10.0.0.7:8080\n")
	return dir
}

type env map[string]string

func (e env) lookup(name string) (string, bool) {
	v, ok := e[name]
	return v, ok
}

// load parses content as if it were kwise.yaml in dir.
func (e env) load(dir, content string) (*Config, error) {
	return parse(filepath.Join(dir, "kwise.yaml"), []byte(content), e.lookup, new(disk.Watch))
}

func (e env) mustLoad(t *testing.T, dir, content string) *Config {
	t.Helper()
	c, err := e.load(dir, content)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func equal(t *testing.T, got, want *Config) {
	t.Helper()
	g, w := *got, *want
	if g.source, w.source = nil, nil; !reflect.DeepEqual(g, w) {
		t.Errorf("got\n%+v\nwant\n%+v", g, w)
	}
}

func TestDefaults(t *testing.T) {
	want := &Config{
		Proxy: proxy.Options{
			Listeners: []proxy.Listener{{Address: "127.0.0.1:8080"}},
			Pools:     []proxy.Pool{{Balancer: balancer.Options{Name: "web"}, Backends: []proxy.Backend{{Address: "127.0.0.1:9001"}}}},
		},
		Admin:    Admin{Listen: "127.0.0.1:9090"},
		Shutdown: Shutdown{Deadline: 30 * time.Second},
	}
	equal(t, env{}.mustLoad(t, "", minimal), want)
	// Sections whose keys are all commented out.
	equal(t, env{}.mustLoad(t, "", "---\n"+minimal+"    health:\n    pins:\nadmin:\naccess_log:\n---\n"), want)
}

func version1(dir string) *Config {
	const s, m = time.Second, time.Minute
	site := proxy.KeyPair{CertFile: filepath.Join(dir, "site.crt"), KeyFile: filepath.Join(dir, "site.key")}
	var sources []proxy.KeySource
	for _, name := range strings.Fields("header:X-Key cookie:session query:user uri path host ip") {
		sources = append(sources, must(proxy.ParseKeySource(name)))
	}
	web := proxy.Pool{
		Balancer: balancer.Options{
			Name: "web", Secret: []byte(fileSecret), Family: "gf2", Independence: 6, Placement: balancer.Modulo,
			Every: 24 * time.Hour, Rollover: 15 * m, Candidates: 16, OnBreach: true, Cooldown: 17 * m,
			Window: 18 * s, Risk: 0.05, History: 19, MaxLoadFactor: 1.25, SlowStart: 20 * s, ShowKeys: true,
			Pins: []balancer.Pin{{Key: "tenant-42", Backend: "big"}},
		},
		Backends: []proxy.Backend{
			{Address: "127.0.0.1:9001"},
			{Name: "big", Address: "big.example.com:443", TLS: true, Weight: 2.5},
			{Address: "127.0.0.1:9003"},
		},
		Keys:     sources,
		Protocol: proxy.HTTP2,
		TLS:      proxy.BackendTLS{CAFile: site.CertFile, ServerName: "backend.example.com", Client: site},
		Health: proxy.Health{
			Probe: proxy.ProbeHTTP, Path: "/healthz", Host: "probe.example.com", Statuses: []int{200, 204},
			Interval: 21 * s, Timeout: 4 * s, Rise: 5, Fall: 6, EjectAfter: 7, EjectFor: 22 * s,
		},
		Retry:       proxy.Retry{Attempts: 2, Budget: 0.1},
		Connections: proxy.Connections{ConnectTimeout: 23 * s, IdleTimeout: 24 * s, MaxIdle: 25},
	}
	found := proxy.Pool{
		Balancer: balancer.Options{Name: "found", Cron: "0 4 * * *", Pins: []balancer.Pin{{Key: "tenant-7", Backend: "10.0.0.7:8080"}}},
		Discovery: proxy.Discovery{
			Name: "web.example.com", Type: proxy.RecordAAAA, Port: 8080, TLS: true,
			Resolver: "127.0.0.1:5353", Interval: 26 * s, Timeout: 8 * s,
		},
	}
	return &Config{
		Proxy: proxy.Options{
			Listeners: []proxy.Listener{
				{Address: "127.0.0.1:8081"},
				{Address: "127.0.0.1:8082", H2C: true, ProxyProtocol: true},
				{Address: "127.0.0.1:8443", Certificates: []proxy.KeyPair{site}, MinTLSVersion: tls.VersionTLS13},
				{Address: "127.0.0.1:8444", Certificates: []proxy.KeyPair{site}},
			},
			Pools: []proxy.Pool{web, found},
			Routes: []proxy.Route{{
				Host: "*.example.com", PathPrefix: "/api", Pool: "web", StripPrefix: true, MaxBodyBytes: 10_000_000,
				RequestHeaders:  proxy.HeaderRules{Set: map[string]string{"X-Template": "${literal}"}, Remove: []string{"X-Debug"}},
				ResponseHeaders: proxy.HeaderRules{Set: map[string]string{"X-Frame-Options": "DENY"}, Remove: []string{"Server"}},
				Timeouts:        proxy.Timeouts{Response: 27 * s, Body: 28 * s, Tunnel: 29 * m},
			}, {Pool: "found"}},
			TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("::1/128")},
			Limits:         proxy.Limits{MaxHeadBytes: 16384, MaxConnections: 500, HeadTimeout: 11 * s, IdleTimeout: 12 * s},
			AccessLog:      proxy.AccessLog{Path: filepath.Join(dir, "access.log"), Format: proxy.LogCombined, Sample: 0.5},
		},
		Admin:    Admin{Listen: "127.0.0.1:9091", Token: "a-token"},
		Log:      Log{Level: slog.LevelWarn, JSON: true},
		Shutdown: Shutdown{Delay: 13 * s, Deadline: 14 * s},
	}
}

func TestVersion1ReadsTheSameHoweverItIsSaved(t *testing.T) {
	for _, name := range []string{secretVariable, tokenVariable, "SERVICE"} {
		t.Setenv(name, "")
	}
	dir, clean := folder(t), string(must(os.ReadFile("testdata/version1.yaml")))
	capitals := strings.NewReplacer("gf2", "GF2", "modulo", "Modulo", "true", "Yes", "header:", "Header:", "https:", "HTTPS:")
	for _, content := range []string{clean, strings.ReplaceAll(clean, "\n", "\r\n"), capitals.Replace(clean)} {
		for _, enc := range []encoding.Encoding{
			encoding.Nop, unicode.UTF8BOM,
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		} {
			write(t, dir, "kwise.secret", must(enc.NewEncoder().String(fileSecret+"\r\n")))
			got, err := Load(write(t, dir, "kwise.yaml", must(enc.NewEncoder().String(content))))
			if err != nil {
				t.Fatal(err)
			}
			equal(t, got, version1(dir))
		}
	}
}

// An option that is added without a key fails here.
func TestEveryOptionHasAKey(t *testing.T) {
	set := map[string]bool{
		".Logger": true, ".AccessLog.Writer": true,
		".Pools.Balancer.Backends": true, ".Pools.Balancer.Sticky": true, ".Pools.Balancer.Now": true, ".Pools.Balancer.Logger": true,
	}
	var walk func(path string, v reflect.Value)
	walk = func(path string, v reflect.Value) {
		set[path] = set[path] || !v.IsZero()
		switch v.Kind() {
		case reflect.Slice:
			for i := range v.Len() {
				walk(path, v.Index(i))
			}
		case reflect.Struct:
			for field, value := range v.Fields() {
				if field.IsExported() && field.Type != reflect.TypeFor[[]proxy.KeySource]() && field.Type != reflect.TypeFor[balancer.Caller]() {
					walk(path+"."+field.Name, value)
				}
			}
		}
	}
	for _, path := range must(filepath.Glob("testdata/*.yaml")) {
		walk("", reflect.ValueOf(env{}.mustLoad(t, folder(t), string(must(os.ReadFile(path)))).Proxy))
	}
	for path, ok := range set {
		if !ok {
			t.Errorf("no config in testdata sets Options%s", path)
		}
	}
}

func TestOffAndZero(t *testing.T) {
	c := env{}.mustLoad(t, "", minimal+`    slow_start: 0s
    max_load_factor: off
    max_imbalance: off
    reseed: {every: Off, rollover: 0}
    health: {eject_after: off}
admin: {listen: off}
access_log: {path: off}
`)
	p := c.Proxy.Pools[0]
	if b := p.Balancer; b.SlowStart >= 0 || p.Health.EjectAfter >= 0 || b.MaxLoadFactor != 0 || b.MaxImbalance != 0 || b.Every != 0 || b.Rollover != 0 {
		t.Errorf("something is still on: %+v", p)
	}
	if c.Admin.Listen != "" || c.Proxy.AccessLog != (proxy.AccessLog{}) {
		t.Errorf("admin %+v, access log %+v; want neither", c.Admin, c.Proxy.AccessLog)
	}
}

func TestAccessLogStreams(t *testing.T) {
	for path, want := range map[string]*os.File{"stdout": os.Stdout, `"-"`: os.Stdout, "stderr": os.Stderr} {
		if got := (env{}).mustLoad(t, "", minimal+"access_log: {path: "+path+"}").Proxy.AccessLog; got != (proxy.AccessLog{Writer: want}) {
			t.Errorf("%s: got %+v", path, got)
		}
	}
}

func TestProbeSettingsImplyAProbe(t *testing.T) {
	for health, want := range map[string]proxy.Probe{
		"{path: /up, rise: 1}": proxy.ProbeHTTP,
		"{interval: 1s}":       proxy.ProbeTCP,
		"{eject_after: 1}":     proxy.NoProbe,
	} {
		if got := (env{}).mustLoad(t, "", minimal+"    health: "+health).Proxy.Pools[0].Health.Probe; got != want {
			t.Errorf("%s: probe %q, want %q", health, got, want)
		}
	}
}

func TestMergeKeepsTheMappingsOwnKeys(t *testing.T) {
	pools := env{}.mustLoad(t, "", `
pools:
  web: &common {backends: "a:1", slow_start: 1s}
  api: {slow_start: 2s, <<: *common}
routes: {pool: web}
`).Proxy.Pools
	if api := pools[1]; api.Balancer.SlowStart != 2*time.Second || !reflect.DeepEqual(api.Backends, pools[0].Backends) {
		t.Errorf("got %+v", api)
	}
}

func TestVariables(t *testing.T) {
	e := env{"A": "one", "EMPTY": "", "YAML": "x, y: [${A}] # z"}
	for raw, want := range map[string]string{
		"${A}-${A:-no}":          "one-one",
		"${UNSET:-a b}${EMPTY}":  "a b",
		"${EMPTY:-c}":            "c",
		"$A $$ $${A} ${UNSET:-}": "$A $$ ${A}",
		"${YAML}":                e["YAML"],
	} {
		c := e.mustLoad(t, "", minimal+"# ${UNSET}\nroutes: {pool: web, request_headers: {set: {X: '"+raw+"'}}}")
		if got := c.Proxy.Routes[0].RequestHeaders.Set["X"]; got != want {
			t.Errorf("%s: got %q, want %q", raw, got, want)
		}
	}
}

func TestSecretSources(t *testing.T) {
	const two = minimal + "  api: {backends: 'a:1', hash: {secret_file: kwise.secret}}\nroutes: {pool: web}\n"
	dir := folder(t)

	c := env{secretVariable: "from the environment\n", tokenVariable: "t"}.mustLoad(t, dir, two)
	if p := c.Proxy.Pools; string(p[0].Balancer.Secret) != "from the environment" || string(p[1].Balancer.Secret) != fileSecret {
		t.Errorf("secrets %q and %q", p[0].Balancer.Secret, p[1].Balancer.Secret)
	}
	if c.Admin.Token != "t" || len(c.Warnings()) != 0 {
		t.Errorf("token %q, warnings %q", c.Admin.Token, c.Warnings())
	}

	c = env{}.mustLoad(t, dir, two)
	if p := c.WithSecret([]byte("drawn")).Pools; string(p[0].Balancer.Secret) != "drawn" || string(p[1].Balancer.Secret) != fileSecret {
		t.Errorf("secrets %q and %q", p[0].Balancer.Secret, p[1].Balancer.Secret)
	}
	if w := c.Warnings(); len(w) != 1 || !strings.Contains(w[0], "pool web has no secret") {
		t.Errorf("warnings %q", w)
	}
}
