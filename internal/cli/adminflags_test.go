package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/config"
	"kwise/proxy"
)

// adminTarget is a kwise in this process, for the admin commands to talk to. Its
// pool "web" has the backends a, b and c, and is keyed by the path.
type adminTarget struct {
	*service
	address string
	release chan struct{} // closing it answers the requests for /slow
}

func startAdminTarget(t *testing.T, token string, edits ...func(*proxy.Pool)) *adminTarget {
	t.Helper()
	t.Setenv(admin.TokenVariable, "")
	// Windows last a day, so that only a test cuts one.
	const window = 24 * time.Hour
	if left := time.Until(time.Now().Truncate(window).Add(window)); left < time.Minute {
		time.Sleep(left)
	}
	target := &adminTarget{release: make(chan struct{})}
	backend := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			select {
			case <-target.release:
			case <-t.Context().Done():
			}
		}
	}))
	t.Cleanup(backend.Close)

	path, err := proxy.ParseKeySource("path")
	if err != nil {
		t.Fatal(err)
	}
	pool := proxy.Pool{Balancer: balancer.Options{Name: "web", Secret: []byte("0123456789abcdef"), Window: window}, Keys: []proxy.KeySource{path}}
	for _, name := range []string{"a", "b", "c"} {
		pool.Backends = append(pool.Backends, proxy.Backend{Name: name, Address: backend.Listener.Addr().String()})
	}
	for _, edit := range edits {
		edit(&pool)
	}
	target.service, err = startService(&config.Config{
		Proxy: proxy.Options{Listeners: []proxy.Listener{{Address: "127.0.0.1:0"}}, Pools: []proxy.Pool{pool}},
		Admin: config.Admin{Listen: "127.0.0.1:0", Token: token},
	}, io.Discard, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(target.stop)
	target.address = target.admin.Addr().String()
	return target
}

func (a *adminTarget) web() *balancer.Pool { return a.proxy.Pools()[0] }

func (a *adminTarget) get(t *testing.T, path string) {
	resp, err := http.Get(fmt.Sprint("http://", a.proxy.Addrs()[0], path))
	if err != nil {
		t.Error(err)
		return
	}
	if resp.Body.Close(); resp.StatusCode != http.StatusOK {
		t.Errorf("GET %s: %s", path, resp.Status)
	}
}

func (a *adminTarget) getMany(t *testing.T, n int) {
	for i := range n {
		a.get(t, fmt.Sprint("/", i))
	}
}

// expectCommand runs a command line, and looks for parts in all that it prints,
// however that is wrapped.
func expectCommand(t *testing.T, line string, wantExit int, parts ...string) (stdout string) {
	t.Helper()
	exit, stdout, stderr := invoke(t, strings.Fields(line)...)
	if exit != wantExit {
		t.Errorf("%s: exit status %d, want %d\n%s%s", line, exit, wantExit, stdout, stderr)
	}
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(stdout+stderr), " "), part) {
			t.Errorf("%s: no %q in\n%s%s", line, part, stdout, stderr)
		}
	}
	return stdout
}

func commandJSON[T any](t *testing.T, line string, wantExit int) (result T) {
	t.Helper()
	if err := json.Unmarshal([]byte(expectCommand(t, line+" --json", wantExit)), &result); err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	return result
}

func TestAdminTokenSources(t *testing.T) {
	stats := "stats --admin " + startAdminTarget(t, "the-token").address
	expectCommand(t, stats, 1, "token is required", admin.TokenVariable)
	t.Setenv(admin.TokenVariable, "the-token\n")
	expectCommand(t, stats, 0)

	t.Chdir(t.TempDir())
	t.Setenv(admin.TokenVariable, "overruled")
	for content, want := range map[string]string{"\ufeffthe-token\r\n": "", "another": "token is wrong", "": "is empty", "one\ntwo": "one line"} {
		saveFile(t, "token", content)
		expectCommand(t, stats+" --token-file token", min(len(want), 1), want)
	}
	expectCommand(t, stats+" --token-file "+filepath.Join("no", "file"), 1, "--token-file")
}

func TestAdminCommandsRefuseMistakes(t *testing.T) {
	a := startAdminTarget(t, "")
	for line, want := range map[string]string{
		"stats web":                      "--pool",
		"stats --pool api":               "the pools are web",
		"stats --timeout 0":              "must be positive",
		"stats --admin nonsense":         "neither host:port",
		"stats --admin " + a.address:     "the same process",
		"explain":                        "one key",
		"explain k --admin " + a.address: "one replica",
		"reseed web":                     "--pool",
		"reseed --align":                 "for a fleet",
		"reseed --delay 1h":              "--delay must be",
		"drain":                          "one backend",
		"drain d":                        "it has a, b, c",
	} {
		expectCommand(t, line+" --admin "+a.address, 1, want)
	}
	if draw := a.web().Report().Seed.Draw; draw != 0 {
		t.Errorf("a mistake reseeded the pool to draw %d", draw)
	}
}
