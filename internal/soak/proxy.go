//go:build linux

package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// proxy is the kwise under test, through all its upgrades.
type proxy struct {
	s                    *soak
	plain, secure, admin string
	pid                  atomic.Int64
	dead                 atomic.Bool
	blocked              sync.Mutex // held while nobody reads kwise's output
	outputEnded          chan struct{}
	retiring             sync.WaitGroup
	rotations            int
	upgrades, ordeals    periods
}

// started holds the ids of the processes that are this program's to end.
var started sync.Map

func killProxies() {
	for pid := range started.Range {
		_ = syscall.Kill(pid.(int), syscall.SIGKILL)
	}
}

// build compiles the kwise of the module that the working directory is in.
func (s *soak) build() (binary string) {
	binary = filepath.Join(s.dir, "kwise")
	cmd := exec.Command("go", "build", fmt.Sprintf("-race=%t", s.race), "-buildvcs=false", "-o", binary, "kwise")
	cmd.Stderr = os.Stderr
	check(cmd.Run())
	return binary
}

func startProxy(s *soak, binary string) *proxy {
	p := &proxy{s: s, plain: s.freeAddress(), secure: s.freeAddress(), admin: s.freeAddress(), outputEnded: make(chan struct{})}
	p.configure(rand.New(rand.NewPCG(0, 0)))
	check(unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)) // so that successors become children too
	output, w, err := os.Pipe()
	check(err)
	cmd := exec.Command(binary, "run", "--config", p.path("kwise.yaml"))
	cmd.Stdout, cmd.Stderr = w, w
	cmd.Env = []string{fmt.Sprintf("KWISE_SECRET=%032d", s.seed)}
	if s.procs > 0 {
		cmd.Env = append(cmd.Env, "GOMAXPROCS="+strconv.Itoa(s.procs))
	}
	check(cmd.Start())
	_ = w.Close()
	p.adopt(cmd.Process.Pid)
	go p.readOutput(output)
	if !within(grace, func() bool { return p.call("GET", "/readyz", nil) == nil }) {
		check(fmt.Errorf("kwise did not start; see %s", p.path("events.log")))
	}
	return p
}

func (p *proxy) path(name string) string { return filepath.Join(p.s.dir, name) }

func (p *proxy) adopt(pid int) {
	started.Store(pid, true)
	p.pid.Store(int64(pid))
}

func (p *proxy) signal(sig syscall.Signal) { _ = syscall.Kill(int(p.pid.Load()), sig) }

func (p *proxy) readOutput(output io.Reader) {
	defer close(p.outputEnded)
	file := must(os.Create(p.path("events.log")))
	for lines := bufio.NewReader(output); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return
		}
		p.blocked.Lock()
		_, _ = file.WriteString(line)
		p.blocked.Unlock()
		switch {
		case strings.Contains(line, "DATA RACE"):
			p.s.violation("race", "the report is in %s", file.Name())
		case strings.Contains(line, "panic") || strings.HasPrefix(line, "fatal error"):
			p.s.violation("crash", "%.300s", strings.TrimSpace(line))
		case strings.Contains(line, "too many open files") && (strings.Contains(line, "backend ejected") || strings.Contains(line, "backend is down")):
			p.s.violation("blame", "%.300s", strings.TrimSpace(line))
		}
	}
}

// alive reports whether the newest process is running.
func (p *proxy) alive() bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.pid.Load()))
	if strings.Contains(string(stat), ") Z ") && !p.upgrades.overlap(time.Now(), time.Now()) && !p.dead.Swap(true) {
		p.s.violation("crash", "kwise has ended")
	}
	return !p.dead.Load()
}

// awaitExit checks that a process ends in time, and well.
func (p *proxy) awaitExit(pid int, limit time.Duration) {
	defer started.Delete(pid)
	var status syscall.WaitStatus
	if !within(limit, func() bool { ended, _ := syscall.Wait4(pid, &status, syscall.WNOHANG, nil); return ended == pid }) {
		p.s.violation("hang", "process %d has not ended after %v; its goroutines are in events.log", pid, limit)
		_ = syscall.Kill(pid, syscall.SIGQUIT)
		time.Sleep(time.Second)
		_ = syscall.Kill(pid, syscall.SIGKILL)
	} else if status != 0 {
		p.s.violation("crash", "process %d ended with wait status %#x", pid, status)
	}
}

func (p *proxy) stop() {
	p.signal(syscall.SIGTERM)
	p.awaitExit(int(p.pid.Load()), grace)
	select {
	case <-p.outputEnded:
	case <-time.After(grace):
	}
}

var adminClient = &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}}

// call puts the answer in a *[]byte as it is, and decodes it into anything else.
func (p *proxy) call(method, target string, into any) error {
	resp, err := adminClient.Do(must(http.NewRequest(method, "http://"+p.admin+target, nil)))
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	switch raw, wantsRaw := into.(*[]byte); {
	case err != nil:
		return err
	case resp.StatusCode != http.StatusOK:
		return fmt.Errorf("%s: %.300s", resp.Status, body)
	case wantsRaw:
		*raw = body
	case into != nil:
		return json.Unmarshal(body, into)
	}
	return nil
}

// order is a call that must succeed.
func (p *proxy) order(method, target string, into any) bool {
	err := p.call(method, target, into)
	if err != nil {
		p.s.violation("admin", "%s %s: %v", method, target, err)
	}
	return err == nil
}

func (p *proxy) upgrade() {
	over, old := p.upgrades.begin(), int(p.pid.Load())
	var successor struct{ PID int }
	if !p.order("POST", "/upgrade", &successor) {
		over(0)
		return
	}
	p.adopt(successor.PID)
	p.s.count("upgrades", 1)
	p.retiring.Go(func() {
		p.awaitExit(old, 2*longTimeout+grace)
		over(time.Second)
	})
}
