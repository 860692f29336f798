package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"
)

// Process is a child that ends with its test at the latest. The test fails if
// the child logs a crash or a data race.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr string // files
	exited         chan struct{}
}

// Start starts a program with env as its whole environment: the test's own may
// hold a secret or a token.
func Start(t testing.TB, env []string, name string, args ...string) *Process {
	t.Helper()
	cmd := Command(name, args...)
	cmd.Env = env
	return StartCommand(t, cmd)
}

// StartCommand is Start for a command that needs more than arguments, such as
// a folder or a pipe. An output that the command has set is not recorded.
func StartCommand(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	folder := t.TempDir()
	p := &Process{t, cmd, filepath.Join(folder, "stdout"), filepath.Join(folder, "stderr"), make(chan struct{})}
	stdout, stderr := p.create(p.stdout), p.create(p.stderr)
	defer stdout.Close()
	defer stderr.Close()
	if cmd.Stdout == nil {
		cmd.Stdout = stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = stderr
	}
	cmd.Env = append([]string{"GORACE=atexit_sleep_ms=0"}, cmd.Env...)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // Wait reports the status
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		log := p.Log()
		if at := crash.FindStringIndex(log); at != nil {
			t.Errorf("%v crashed or raced:\n%.8000s", cmd.Args, log[at[0]:])
		} else if t.Failed() && log != "" {
			t.Logf("%v ended its log with:\n%s", cmd.Args, log[max(len(log)-2000, 0):])
		}
	})
	return p
}

var crash = regexp.MustCompile(`DATA RACE|panic|fatal error`)

func (p *Process) create(path string) *os.File {
	p.t.Helper()
	file, err := os.Create(path)
	if err != nil {
		p.t.Fatal(err)
	}
	return file
}

func (p *Process) read(path string) string {
	p.t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		p.t.Fatal(err)
	}
	return string(data)
}

// Output returns what the process has written to standard output so far.
func (p *Process) Output() string { return p.read(p.stdout) }

// Log returns what the process has written to standard error so far.
func (p *Process) Log() string { return p.read(p.stderr) }

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Await waits for the nth match of a regular expression in the log. It returns
// the last group of that match, or all of it if the expression has no group.
func (p *Process) Await(n int, pattern string) string {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	var matches [][]string
	Eventually(p.t, fmt.Sprintf("%q in the log", pattern), func() bool {
		alive := p.Running()
		matches = re.FindAllStringSubmatch(p.Log(), n)
		if len(matches) < n && !alive {
			p.t.Fatalf("the process ended without logging %q", pattern)
		}
		return len(matches) == n
	})
	return matches[n-1][re.NumSubexp()]
}

// AwaitLog waits for the nth line of the log that holds text, and returns the
// rest of that line.
func (p *Process) AwaitLog(n int, text string) string {
	p.t.Helper()
	return p.Await(n, regexp.QuoteMeta(text)+`(.*)\n`)
}

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Signal sends a signal to a process that must be running.
func (p *Process) Signal(sig os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatal(err)
	}
}

// Kill returns once the process has ended.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.exited
}

// Wait returns the exit status, and fails the test after a minute.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(time.Minute):
		p.t.Fatalf("%v did not end within a minute", p.cmd.Args)
	}
	return p.cmd.ProcessState.ExitCode()
}
