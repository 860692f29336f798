//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/testkit"
)

func (k *instance) saved() string { return read(k.t, k.file) }

// awaitLines is AwaitLog for a log that successors write to as well.
func (k *instance) awaitLines(n int, text string) string {
	k.t.Helper()
	var parts []string
	testkit.Eventually(k.t, fmt.Sprintf("%d lines with %q", n, text), func() bool {
		parts = strings.Split(k.Log(), text)
		return len(parts) > n && strings.Contains(parts[n], "\n")
	})
	rest, _, _ := strings.Cut(parts[n], "\n")
	return rest
}

// adopt makes a successor end with the test. The handle stays with that process
// even if its id is reused.
func (k *instance) adopt(pid int) *os.Process {
	k.t.Helper()
	process, err := os.FindProcess(pid)
	must(k.t, err)
	k.t.Cleanup(func() {
		_ = process.Kill()
		awaitEnd(k.t, process)
	})
	return process
}

func awaitEnd(t testing.TB, process *os.Process) {
	t.Helper()
	testkit.Eventually(t, "a process to end", func() bool {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", process.Pid))
		return err != nil || strings.Contains(string(stat), ") Z ") || process.Signal(syscall.Signal(0)) != nil
	})
}

// upgrade returns the successor, once its predecessor accepts no more.
func (k *instance) upgrade() *os.Process {
	k.t.Helper()
	const retired = `msg="finishing requests"`
	before := strings.Count(k.Log(), retired)
	successor := k.adopt(decode[[]admin.Upgraded](k.t, fleet{k}.succeed("upgrade", "--json"))[0].PID)
	k.awaitLines(before+1, retired)
	return successor
}

// runLinked runs kwise through a link, which install points at another binary.
func runLinked(t testing.TB, config string, env []string, flags ...string) (k *instance, install func(binary string)) {
	t.Helper()
	folder := t.TempDir()
	link := filepath.Join(folder, "kwise")
	install = func(binary string) {
		must(t, errors.Join(os.Symlink(binary, link+".new"), os.Rename(link+".new", link)))
	}
	install(binary(t))
	k = &instance{t: t, file: filepath.Join(folder, "kwise.yaml")}
	k.save(config)
	k.Process = testkit.Start(t, env, link, append([]string{"run", "--config", k.file}, flags...)...)
	k.proxy, k.admin = k.AwaitLog(1, "msg=listening address="), k.AwaitLog(1, `msg="admin listening" address=`)
	return k, install
}

func openFiles(t testing.TB, pid int) int {
	t.Helper()
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	must(t, err)
	return len(entries)
}

func TestUpgrade_TenInARowFailNoRequest(t *testing.T) {
	t.Parallel()
	const listen = "listen: {address: '127.0.0.1:0', h2c: true}\n"
	k := run(t, withListen(config(startBackends(t, 3)), listen))
	idleFiles := openFiles(t, k.PID())

	// Every request is a POST that is sent once. Of the clients, some keep their
	// connections until told not to, some use each once, and one probes /readyz.
	// HTTP/2's client repeats only a request that a GOAWAY says was not taken.
	var answered, dialled atomic.Int64
	var stopping atomic.Bool
	var clients sync.WaitGroup
	repeat := func(do func() error) {
		clients.Go(func() {
			for !stopping.Load() {
				if err := do(); err != nil {
					t.Error(err)
					stopping.Store(true)
				}
			}
		})
	}
	stop := func() { stopping.Store(true); clients.Wait() }
	defer stop()
	for i := range 16 {
		repeat(func() error {
			c, err := dial(k.proxy)
			if err != nil {
				return err
			}
			defer c.close()
			for dialled.Add(1); ; {
				c.send(http.MethodPost, pathSlow, []byte(strconv.Itoa(i)))
				r := c.receive()
				if answered.Add(1); r.err != nil || r.closing || i%2 == 0 || stopping.Load() {
					return r.err
				}
			}
		})
	}
	h2 := &http.Transport{Protocols: new(http.Protocols)}
	h2.Protocols.SetUnencryptedHTTP2(true)
	defer h2.CloseIdleConnections()
	for range 4 {
		repeat(func() error {
			resp, err := (&http.Client{Transport: h2, Timeout: patience}).Post("http://"+k.proxy+pathSlow, "text/plain", strings.NewReader("body"))
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			if body, err := io.ReadAll(resp.Body); string(body) != "body" {
				return errors.Join(err, fmt.Errorf("HTTP/2: got %s with %q", resp.Status, body))
			}
			answered.Add(1)
			return nil
		})
	}
	repeat(func() error {
		status, _, err := k.call(http.MethodGet, "/readyz")
		if err == nil && status != http.StatusOK {
			err = fmt.Errorf("/readyz: got %d", status)
		}
		return err
	})
	advance := func() {
		target := answered.Load() + 300
		testkit.Eventually(t, "the load to advance", func() bool { return answered.Load() >= target || stopping.Load() })
	}

	serving, err := os.FindProcess(k.PID())
	must(t, err)
	for n := 1; n <= 10 && !t.Failed(); n++ {
		advance()
		old := serving
		if n%2 == 0 {
			serving = k.upgrade()
		} else {
			must(t, old.Signal(syscall.SIGUSR2))
			_, id, _ := strings.Cut(k.awaitLines(n, "msg=upgraded"), "pid=")
			pid, err := strconv.Atoi(id)
			must(t, err)
			serving = k.adopt(pid)
		}
		awaitEnd(t, old)
	}
	advance()
	stop()
	t.Logf("%d requests on %d connections", answered.Load(), dialled.Load())
	if log := k.Log(); k.Wait() != 0 || strings.Count(log, "msg=stopped") != 10 || strings.Contains(log, "deadline passed") || strings.Contains(log, "level=ERROR") {
		t.Errorf("the old processes did not all stop cleanly:\n%s", log)
	}

	// Without its clients and its backends, only a leak could set it apart.
	h2.CloseIdleConnections()
	k.save(withListen(config(startBackends(t, 1)), listen))
	fleet{k}.succeed("reload")
	testkit.Eventually(t, "the last process to hold no more descriptors than the first", func() bool { return openFiles(t, serving.Pid) <= idleFiles })
}

func TestUpgrade_KeepsRoutingAndFinishesRequests(t *testing.T) {
	t.Parallel()
	backends := append(startBackends(t, 4), newBackend("dead", reserveAddress(t)))
	// It has no secret and no state folder.
	k, _ := runLinked(t, config(backends, "health: {probe: tcp, interval: 20ms}"), nil)
	testkit.Eventually(t, "a backend to be down", func() bool { return k.report().Backends[4].State == balancer.StateDown })
	fleet{k}.succeed("reseed")
	fleet{k}.succeed("drain", "b00")
	keys := distinctKeys(200)
	before := k.replay(keys)
	held, leisurely := k.connect(), k.connect()
	held.send(http.MethodPost, pathHold, keys[0])
	must(t, leisurely.get(keys[0]).err)
	awaitHeld(t, backends, 1)

	// This client pauses for longer than a plain stop would wait for it.
	told := make(chan error, 1)
	go func() {
		defer leisurely.close()
		for {
			time.Sleep(600 * time.Millisecond)
			if r := leisurely.get(keys[0]); r.err != nil || r.closing {
				told <- r.err
				return
			}
		}
	}()

	// An upgrade applies what a reload cannot. The successor is in no hurry to probe.
	k.save(withListen(config(backends, "health: {probe: tcp, interval: 1h}"), "listen: ['127.0.0.1:0', '127.0.0.1:0']\n"))
	k.upgrade()
	must(t, <-told)
	if !k.Running() {
		t.Fatal("the old process left a request unfinished")
	}
	for _, b := range backends {
		b.release()
	}
	held.mustReceive(t)
	held.close()
	if status := k.Wait(); status != 0 {
		t.Errorf("got exit status %d", status)
	}

	if r := k.report(); r.Backends[0].State != balancer.StateDraining || r.Backends[4].State != balancer.StateDown {
		t.Errorf("got states %s and %s, want draining and down", r.Backends[0].State, r.Backends[4].State)
	}
	for _, k.proxy = range []string{k.proxy, k.awaitLines(3, "msg=listening address=")} {
		if n := differences(before, k.replay(keys)); n != 0 {
			t.Errorf("%d keys moved", n)
		}
	}
}

func TestUpgrade_ThatFailsLeavesTheOldProcessServing(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 2)
	good := config(backends)
	k, install := runLinked(t, good, []string{secret})
	traffic := startLoad(k, http.MethodPost)
	for _, c := range []struct{ binary, config, cause string }{
		{"/bin/false", good, "ended before it was ready (exit status 1)"},
		{k.file, good, "permission denied"},
		{k.file + ".missing", good, "no such file"},
		{binary(t), good + "lisen: 1\n", `kwise.yaml:9: unknown key "lisen"`},
		{binary(t), withListen(good, fmt.Sprintf("listen: ['127.0.0.1:0', '%s']\n", backends[0].address)), "address already in use"},
		{binary(t), config(nil, fmt.Sprintf("discovery: {name: web.test., port: 1, resolver: '%s', timeout: 10ms}", silentUDP(t))), "has found no backend"},
	} {
		install(c.binary)
		k.save(c.config)
		command := fleet{k}.command("upgrade")
		if status := command.Wait(); status != 1 {
			t.Fatalf("%s: got exit status %d, want 1", c.cause, status)
		}
		wantText(t, "the error", command.Log(), c.cause)
		traffic.await(100)
		k.ask("on a new connection")
	}
	if _, failed := traffic.stop(); len(failed) > 0 {
		t.Errorf("%d requests failed, the first with %v", len(failed), failed[0].err)
	}
	fleet{k}.succeed("reseed")
	k.save(good)
	k.upgrade()
}

func TestUpgrade_UnderWayRefusesChangesAndEndsWithAStop(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 2)
	k := run(t, config(backends))
	k.save(config(backends, fmt.Sprintf("discovery: {name: web.test., port: 1, resolver: '%s', timeout: 1m}", silentUDP(t))))
	k.Signal(syscall.SIGUSR2)
	testkit.Eventually(t, "a change to be refused", func() bool {
		status, body, _ := k.call(http.MethodDelete, "/drain?backend=b00")
		return status == http.StatusServiceUnavailable && strings.Contains(body, "being upgraded")
	})
	k.ask("meanwhile")
	k.Signal(syscall.SIGTERM)
	if status := k.Wait(); status != 0 {
		t.Errorf("got exit status %d", status)
	}
	wantText(t, "the log", k.Log(), "was stopped before it was ready: kwise is shutting down")
}

func silentUDP(t testing.TB) string {
	t.Helper()
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn.LocalAddr().String()
}

func TestSystemd_IsToldWhichProcessServes(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	socket, pidFile, started := fmt.Sprintf("@kwise-test-%d", os.Getpid()), filepath.Join(folder, "pid"), filepath.Join(folder, "started.json")
	systemd, err := net.ListenPacket("unixgram", socket)
	must(t, err)
	defer systemd.Close()
	hear := func(parts ...string) {
		t.Helper()
		message := make([]byte, 4096)
		must(t, systemd.SetDeadline(time.Now().Add(patience)))
		n, _, err := systemd.ReadFrom(message)
		must(t, err)
		wantText(t, "the notification", string(message[:n]), parts...)
	}
	good := config(startBackends(t, 1))
	k, _ := runLinked(t, good, []string{secret, "NOTIFY_SOCKET=" + socket}, "--pid-file", pidFile, "--started", started)
	hear("READY=1\n", "STATUS=Serving")
	k.ask("as soon as it is ready")
	mayReload := func() bool {
		return testkit.Start(t, nil, binary(t), "check", "--config", k.file, "--started", started).Wait() == 0
	}

	k.save("pools: 7\n")
	k.Signal(syscall.SIGUSR2)
	hear("STATUS=Upgrading")
	hear("STATUS=Serving", "the upgrade failed")
	if k.save(good + "limits: {max_head_bytes: 64KiB}\n"); mayReload() || read(t, pidFile) != fmt.Sprintln(k.PID()) {
		t.Error("the files do not describe the first process")
	}

	successor := k.upgrade()
	hear("STATUS=Upgrading")
	hear(fmt.Sprintf("MAINPID=%d\n", successor.Pid), "STATUS=Serving")
	if k.Wait(); !mayReload() || read(t, pidFile) != fmt.Sprintln(successor.Pid) {
		t.Error("the files do not describe the successor")
	}
	must(t, successor.Signal(syscall.SIGTERM))
	hear("STOPPING=1\n")
	awaitEnd(t, successor)
	if _, err := os.Stat(pidFile); err == nil || strings.Count(k.Log(), "msg=stopped") != 2 {
		t.Error("the successor did not stop cleanly, or left its id behind")
	}
}
