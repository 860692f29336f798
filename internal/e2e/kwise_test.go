//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/testkit"
	"kwise/stats"
)

// One secret for every process makes replicas of them, and runs repeatable.
const secret = "KWISE_SECRET=a secret for the end-to-end tests"

// config returns a file with the one pool "web", keyed by X-Key. Each setting
// is a line of that pool, and lines appended to the result are top-level.
func config(backends []*backend, settings ...string) string {
	var file strings.Builder
	file.WriteString("listen: 127.0.0.1:0\nadmin: {listen: '127.0.0.1:0'}\npools:\n  web:\n    key: header:X-Key\n    backends:\n")
	for _, b := range backends {
		fmt.Fprintf(&file, "      - {name: %s, address: '%s', weight: %d}\n", b.name, b.address, b.weight)
	}
	for _, setting := range settings {
		fmt.Fprintf(&file, "    %s\n", setting)
	}
	return file.String()
}

// instance is a kwise run process.
type instance struct {
	*testkit.Process
	t            testing.TB
	file         string
	proxy, admin string // addresses
	reloads      int    // that succeeded
}

func run(t testing.TB, config string) *instance {
	t.Helper()
	k := &instance{t: t, file: filepath.Join(t.TempDir(), "kwise.yaml")}
	must(t, os.WriteFile(k.file, []byte(config), 0o600))
	k.start()
	return k
}

func (k *instance) start() {
	k.t.Helper()
	k.Process, k.reloads = testkit.Start(k.t, []string{secret}, binary(k.t), "run", "--config", k.file), 0
	k.proxy = k.AwaitLog(1, "msg=listening address=")
	k.admin = k.AwaitLog(1, `msg="admin listening" address=`)
}

// restart stops the process gracefully, and starts another on new ports.
func (k *instance) restart() {
	k.t.Helper()
	k.Signal(syscall.SIGTERM)
	if status := k.Wait(); status != 0 {
		k.t.Fatalf("got exit status %d after SIGTERM, want 0", status)
	}
	k.start()
}

func (k *instance) save(config string) {
	k.t.Helper()
	must(k.t, os.WriteFile(k.file, []byte(config), 0o600))
}

// reload returns once config is in force. It takes SIGHUP and POST in turns.
func (k *instance) reload(config string) {
	k.t.Helper()
	k.save(config)
	if k.reloads++; k.reloads%2 == 1 {
		k.Signal(syscall.SIGHUP)
	} else {
		k.expect(http.MethodPost, "/reload", http.StatusOK)
	}
	k.AwaitLog(k.reloads, "msg=reloaded")
}

// call makes a request of the admin API.
func (k *instance) call(method, route string) (status int, body string, err error) {
	req, err := http.NewRequest(method, "http://"+k.admin+route, nil)
	if err != nil {
		return 0, "", err
	}
	resp, err := adminClient.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(data), err
}

// expect returns the body of an answer that must have this status.
func (k *instance) expect(method, route string, want int) string {
	k.t.Helper()
	status, body, err := k.call(method, route)
	must(k.t, err)
	if status != want {
		k.t.Fatalf("%s %s: got %d %.300s, want %d", method, route, status, body, want)
	}
	return body
}

var adminClient = &http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}

func (k *instance) report() balancer.Report {
	k.t.Helper()
	return decode[admin.Stats](k.t, k.expect(http.MethodGet, "/stats", http.StatusOK)).Pools["web"]
}

func (k *instance) explain(key []byte) admin.Explanation {
	k.t.Helper()
	return decode[admin.Explanation](k.t, k.expect(http.MethodGet, "/explain?key="+url.QueryEscape(string(key)), http.StatusOK))
}

// awaitUp waits for the backend at that place in a report to have all its keys.
func (k *instance) awaitUp(i int) {
	k.t.Helper()
	testkit.Eventually(k.t, "a backend to be up", func() bool { return k.report().Backends[i].State == balancer.StateUp })
}

// metric returns the value of a series, written as /metrics prints it.
func (k *instance) metric(series string) int {
	k.t.Helper()
	_, rest, found := strings.Cut(k.expect(http.MethodGet, "/metrics", http.StatusOK), "\n"+series+" ")
	if !found {
		k.t.Fatalf("/metrics has no %s", series)
	}
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	must(k.t, err)
	return int(value)
}

// fleet is the processes that a command is aimed at.
type fleet []*instance

// command starts a kwise command with every member's admin address.
func (f fleet) command(args ...string) *testkit.Process {
	t := f[0].t
	t.Helper()
	for _, k := range f {
		args = append(args, "--admin", k.admin)
	}
	return testkit.Start(t, nil, binary(t), append(args, "--timeout", patience.String())...)
}

// succeed runs a command that must exit with 0, and returns its output.
func (f fleet) succeed(args ...string) string {
	f[0].t.Helper()
	p := f.command(args...)
	if status := p.Wait(); status != 0 {
		f[0].t.Fatalf("kwise %v: got exit status %d, want 0", args, status)
	}
	return p.Output()
}

func decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.300q", err, text)
	}
	return value
}

func windows(r balancer.Report) []stats.Window { return append(r.History, r.Current) }

// counted adds up the requests of all windows, hashed and pinned.
func counted(r balancer.Report) (requests int) {
	for _, w := range windows(r) {
		requests += int(w.Requests + w.Pinned)
	}
	return requests
}

func maxOverMean(w stats.Window) float64 {
	return float64(w.MaxLoad) * float64(len(w.Backends)) / float64(w.Requests)
}

func wantText(t testing.TB, what, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%s lacks %q:\n%s", what, part, got)
		}
	}
}
