//go:build linux

package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"kwise/internal/testkit"
)

const (
	moduleRoot = "../.."

	// patience bounds one request or command. It is long because a busy
	// machine must not fail a correct test.
	patience = time.Minute
)

var buildFolder string

func TestMain(m *testing.M) {
	var err error
	if os.Getenv(backendVariable) != "" {
		err = beBackend(os.Args[1:])
	} else if buildFolder, err = os.MkdirTemp("", "kwise-e2e"); err == nil {
		defer os.RemoveAll(buildFolder)
		m.Run()
		return
	}
	panic(err)
}

var build = sync.OnceValues(func() (string, error) {
	// The test cache knows only what this process reads. Listing the sources
	// makes a change to any of them run the tests again.
	_ = filepath.WalkDir(moduleRoot, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return nil
	})
	path, race := filepath.Join(buildFolder, "kwise"), os.Getenv("KWISE_E2E_RACE") != ""
	cmd := mortal("go", "build", fmt.Sprintf("-race=%t", race), "-buildvcs=false", "-o", path, moduleRoot)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building kwise: %w\n%s", err, out)
	}
	return path, nil
})

// binary returns the path of kwise, which the first call builds.
func binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	must(t, err)
	return path
}

// mortal returns a command that the kernel kills when the test binary ends,
// even by a panic, a timeout or SIGKILL.
func mortal(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// process is a child that ends with its test at the latest.
type process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr string // files
	exited         chan struct{}
}

// spawn gives the child nothing of the test's environment, which may hold a
// secret or a token.
func spawn(t testing.TB, env []string, name string, args ...string) *process {
	t.Helper()
	folder := t.TempDir()
	p := &process{t, mortal(name, args...), filepath.Join(folder, "stdout"), filepath.Join(folder, "stderr"), make(chan struct{})}
	stdout, err := os.Create(p.stdout)
	must(t, err)
	defer stdout.Close()
	stderr, err := os.Create(p.stderr)
	must(t, err)
	defer stderr.Close()
	p.cmd.Stdout, p.cmd.Stderr = stdout, stderr
	p.cmd.Env = append([]string{"GORACE=atexit_sleep_ms=0"}, env...)
	must(t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // wait reports the status
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.kill()
		log := p.log()
		if at := crash.FindStringIndex(log); at != nil {
			t.Errorf("%v crashed or raced:\n%.8000s", args, log[at[0]:])
		} else if t.Failed() && log != "" {
			t.Logf("%v ended its log with:\n%s", args, log[max(len(log)-2000, 0):])
		}
	})
	return p
}

var crash = regexp.MustCompile(`DATA RACE|panic|fatal error`)

func (p *process) output() string { return p.read(p.stdout) }
func (p *process) log() string    { return p.read(p.stderr) }

func (p *process) read(path string) string {
	p.t.Helper()
	data, err := os.ReadFile(path)
	must(p.t, err)
	return string(data)
}

// awaitLog waits for a line of the log to hold text for the nth time, and
// returns the rest of that line.
func (p *process) awaitLog(n int, text string) (rest string) {
	p.t.Helper()
	testkit.Eventually(p.t, fmt.Sprintf("%q in the log", text), func() (complete bool) {
		alive := p.running()
		if parts := strings.SplitN(p.log(), text, n+1); len(parts) > n {
			rest, _, complete = strings.Cut(parts[n], "\n")
		}
		if !complete && !alive {
			p.t.Fatalf("the process ended without logging %q", text)
		}
		return complete
	})
	return rest
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) signal(sig syscall.Signal) {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(sig))
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.exited
}

// wait returns the exit status.
func (p *process) wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatalf("%v did not end within %v", p.cmd.Args[1:], patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
