//go:build linux

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"kwise/internal/testkit"
)

// fetch returns the status and body of a request with this key, or 0 and the error.
func (k *instance) fetch(method, path, key string) (int, string) {
	req, err := http.NewRequest(method, "http://"+k.proxy+path, nil)
	if err != nil {
		return 0, err.Error()
	}
	req.Header.Set("X-Key", key)
	resp, err := adminClient.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, string(body)
}

func TestCrashingURLMovesNoKeyAndADeadBackendGoes(t *testing.T) {
	var backends []*backend
	var dead atomic.Bool
	for i := range 4 {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/crash" || i == 0 && dead.Load() {
				panic(http.ErrAbortHandler)
			}
			fmt.Fprint(w, backendName(i))
		}))
		t.Cleanup(server.Close)
		backends = append(backends, newBackend(backendName(i), server.Listener.Addr().String()))
	}
	k := run(t, config(backends, "health: {eject_for: 1h}"))
	homes, doomed := make([]string, 64), ""
	for i := range homes {
		if _, homes[i] = k.fetch(http.MethodGet, "/", fmt.Sprint(i)); homes[i] == backendName(0) {
			doomed = fmt.Sprint(i)
		}
	}

	var clients sync.WaitGroup
	var moved atomic.Int64
	for c := range 12 {
		clients.Go(func() {
			for n := range 200 {
				i := (c + n) % len(homes)
				if c >= 4 {
					k.fetch([]string{http.MethodGet, http.MethodPost}[c%2], "/crash", fmt.Sprint(i))
				} else if _, name := k.fetch(http.MethodGet, "/", fmt.Sprint(i)); name != homes[i] {
					moved.Add(1)
				}
			}
		})
	}
	clients.Wait()
	ejections := func() int { return k.metric(`kwise_ejections_total{pool="web"}`) }
	if moved.Load() != 0 || ejections() != 0 {
		t.Fatalf("beside 1600 crashing requests, %d of 800 others moved, with %d ejections; want none", moved.Load(), ejections())
	}

	k.fetch(http.MethodGet, "/", doomed)
	dead.Store(true)
	for range 3 {
		k.fetch(http.MethodPost, "/", doomed)
	}
	testkit.Eventually(t, "three failures to eject the dead backend", func() bool { return ejections() == 1 })
}

// A network namespace of its own leaves kwise without any IPv6 address.
func TestBackendOfAMissingAddressFamilyGoesDown(t *testing.T) {
	file := filepath.Join(t.TempDir(), "kwise.yaml")
	text := config([]*backend{newBackend("v6", "[::1]:8080")}, "health: {probe: tcp, interval: 10ms}")
	must(t, os.WriteFile(file, []byte(strings.Replace(text, "127.0.0.1", "0.0.0.0", 1)), 0o600))
	cmd := isolated(t, binary(t), "run", "--config", file)
	cmd.Env = []string{secret}
	wantText(t, "the event", testkit.StartCommand(t, cmd).AwaitLog(1, "backend is down"), "backend=v6", "no address to reach it from")
}

// isolated returns a command with a network of its own, in which nothing is up.
func isolated(t *testing.T, name string, args ...string) *exec.Cmd {
	isolate := func(cmd *exec.Cmd) *exec.Cmd {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET
		return cmd
	}
	if err := isolate(testkit.Command(binary(t), "version")).Run(); err != nil {
		t.Skipf("no network namespace is to be had: %v", err)
	}
	return isolate(testkit.Command(name, args...))
}
