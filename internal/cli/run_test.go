//go:build unix

package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"kwise/internal/testkit"
)

// With this variable set, the test binary is kwise.
const beKwise = "KWISE_TEST_BE_KWISE"

func init() {
	if os.Getenv(beKwise) != "" {
		os.Exit(Main())
	}
}

// startKwise runs a kwise command as a process of its own.
func startKwise(t *testing.T, env []string, args ...string) *testkit.Process {
	t.Helper()
	return testkit.Start(t, append(env, beKwise+"=1"), os.Args[0], args...)
}

// running is a kwise run process.
type running struct {
	*testkit.Process
	t                    *testing.T
	config, proxy, admin string
}

const anyPorts = "listen: 127.0.0.1:0\nadmin: {listen: '127.0.0.1:0'}\n"

func runKwise(t *testing.T, config string) *running {
	t.Helper()
	path := filepath.Join(t.TempDir(), "kwise.yaml")
	saveFile(t, path, config)
	p := startKwise(t, nil, "run", "--config", path)
	return &running{p, t, path, p.Await(1, `msg=listening address=(\S+)\n`), p.Await(1, `msg="admin listening" address=(\S+)\n`)}
}

// call returns the status and body of a response, or 0 and the error.
func call(method, url string, header ...string) (int, string) {
	req, err := http.NewRequest(method, "http://"+url, nil)
	if err != nil {
		return 0, err.Error()
	}
	req.Close = true
	for pair := range slices.Chunk(header, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	resp, err := http.DefaultTransport.RoundTrip(req)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return 0, err.Error()
	}
	return resp.StatusCode, string(body)
}

func (r *running) expect(method, url string, status int, part string, header ...string) {
	r.t.Helper()
	if got, body := call(method, url, header...); got != status || !strings.Contains(body, part) {
		r.t.Errorf("%s %s: got %d %.300q, want %d with %q", method, url, got, body, status, part)
	}
}

// homes returns the answers to 64 keys, joined.
func (r *running) homes() (all string) {
	for key := range 64 {
		_, body := call("GET", r.proxy, "X-Key", strconv.Itoa(key))
		all += body
	}
	return all
}

func answering(t *testing.T, body string) string {
	return serveOn(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) })
}

func poolOf(backends ...string) string {
	return "pools:\n  web:\n    key: header:X-Key\n    backends: [" + strings.Join(backends, ", ") + "]\n"
}

func TestRunKeepsItsDrawnSecretAcrossReloads(t *testing.T) {
	config := anyPorts + poolOf(answering(t, "a"), answering(t, "b"))
	kwise := runKwise(t, config)
	kwise.Await(1, "level=WARN.*restarts and replicas will route differently")
	before := kwise.homes()
	if strings.Trim(before, "ab") != "" {
		t.Fatalf("got answers %s", before)
	}
	kwise.Signal(syscall.SIGHUP)
	kwise.Await(1, "msg=reloaded")
	if after := kwise.homes(); after != before {
		t.Errorf("a reload moved keys:\n%s\n%s", before, after)
	}
	if runKwise(t, config).homes() == before {
		t.Error("a second process drew the same secret")
	}
}

func TestRunReloadsAllOrNothing(t *testing.T) {
	kwise := runKwise(t, anyPorts+poolOf(answering(t, "old")))
	pools := poolOf(answering(t, "new"))
	for i, tc := range []struct{ config, want string }{
		{anyPorts + pools + "    hash: {famly: gf2}\n", "kwise.yaml:7: pools.web.hash: unknown key"},
		{anyPorts + pools + "log: {format: json}\n", "kwise.yaml:7: log.format: changing it needs a restart"},
		{anyPorts + pools + "limits: {max_head_bytes: 2KiB}\n", "kwise.yaml:7: limits.max_head_bytes: .*needs a restart"},
		{"listen: 127.0.0.1:0\nadmin: {listen: off}\n" + pools, "kwise.yaml:2: admin.listen: changing it needs a restart"},
	} {
		saveFile(t, kwise.config, tc.config)
		kwise.Signal(syscall.SIGHUP)
		if line := kwise.Await(i+1, "reload failed.*\n"); !regexp.MustCompile(tc.want).MatchString(line) {
			t.Errorf("got %swant %s", line, tc.want)
		}
		kwise.expect("GET", kwise.proxy, 200, "old")
	}
	kwise.expect("GET", kwise.admin+"/metrics", 200, "kwise_config_last_reload_successful 0")

	saveFile(t, filepath.Join(filepath.Dir(kwise.config), "token"), "fresh-token\n")
	saveFile(t, kwise.config, "listen: 127.0.0.1:0\nadmin: {listen: '127.0.0.1:0', token_file: token}\n"+pools)
	var reloads sync.WaitGroup
	for range 8 {
		kwise.Signal(syscall.SIGHUP)
		reloads.Go(func() {
			kwise.expect("POST", kwise.admin+"/reload", 200, "", "Authorization", "Bearer fresh-token", "Content-Type", "application/json")
		})
	}
	reloads.Wait()
	kwise.expect("GET", kwise.proxy, 200, "new")
	kwise.expect("GET", kwise.admin+"/stats", 401, "")
	kwise.expect("GET", kwise.admin+"/metrics", 200, "kwise_config_last_reload_successful 1")
}

// runBusy starts kwise with one request in flight. finish lets the backend
// answer, and returns the status that the client got.
func runBusy(t *testing.T, shutdown string) (kwise *running, finish func() int) {
	arrived, release, status := make(chan struct{}), make(chan struct{}), make(chan int, 1)
	backend := serveOn(t, func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			close(arrived)
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
	})
	kwise = runKwise(t, anyPorts+poolOf(backend)+"shutdown: "+shutdown)
	kwise.expect("GET", kwise.admin+"/readyz", 200, "")
	go func() {
		got, _ := call("GET", kwise.proxy+"/slow")
		status <- got
	}()
	select {
	case <-arrived:
	case got := <-status:
		t.Fatalf("got status %d before the backend answered", got)
	}
	return kwise, func() int {
		close(release)
		return <-status
	}
}

func TestRunFinishesRequestsOnSIGTERM(t *testing.T) {
	kwise, finish := runBusy(t, "{deadline: 1h}")
	kwise.Signal(syscall.SIGTERM)
	testkit.Eventually(t, "the listener to close", func() bool {
		status, _ := call("GET", kwise.proxy)
		return status == 0
	})
	kwise.expect("GET", kwise.admin+"/readyz", 503, "")
	kwise.expect("GET", kwise.admin+"/healthz", 200, "")
	if status, exit := finish(), kwise.Wait(); status != 200 || exit != 0 {
		t.Errorf("got status %d and exit status %d, want 200 and 0", status, exit)
	}
}

func TestRunCutsRequestsOffAtTheDeadline(t *testing.T) {
	kwise, finish := runBusy(t, "{deadline: 50ms}")
	kwise.Signal(syscall.SIGINT)
	if exit, status := kwise.Wait(), finish(); status == 200 || exit != 0 {
		t.Errorf("got status %d and exit status %d, want a failure and 0", status, exit)
	}
	kwise.Await(1, "shutdown deadline passed")
}

func TestRunServesThroughTheDelayUntilASecondSignal(t *testing.T) {
	kwise, _ := runBusy(t, "{delay: 1h}")
	kwise.Signal(syscall.SIGTERM)
	kwise.Await(1, "shutting down")
	kwise.expect("GET", kwise.admin+"/readyz", 503, "")
	kwise.expect("GET", kwise.proxy, 200, "")
	kwise.Signal(syscall.SIGTERM)
	if exit := kwise.Wait(); exit != 1 {
		t.Errorf("got exit status %d, want 1", exit)
	}
}

func TestRunLogsJSONAndNamesABusyAddress(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	t.Setenv("KWISE_SECRET", "")
	path := filepath.Join(t.TempDir(), "kwise.yaml")
	for _, ports := range []string{"listen: '%s'\nadmin: {listen: '127.0.0.1:0'}\n", "listen: 127.0.0.1:0\nadmin: {listen: '%s'}\n"} {
		saveFile(t, path, fmt.Sprintf(ports, taken.Addr())+poolOf(taken.Addr().String())+"log: {format: json}")
		exit, _, stderr := invoke(t, "run", "-c", path)
		event, rest, _ := strings.Cut(stderr, "\n")
		if exit != 1 || !json.Valid([]byte(event)) || !strings.Contains(rest, taken.Addr().String()+": bind: address already in use") {
			t.Errorf("exit status %d, after:\n%s", exit, stderr)
		}
	}
}
