//go:build unix

package cli

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestSimulateReportsWhenInterrupted(t *testing.T) {
	page := filepath.Join(t.TempDir(), "report.html")
	cmd := exec.Command(os.Args[0], "simulate", "--seeds", "100000", "--distribution", "sequential", "--requests", "3000", "--html", page)
	cmd.Env = append(os.Environ(), beKwise+"=1", "GOMAXPROCS=1", "GORACE=atexit_sleep_ms=0")
	d := startDaemon(t, cmd)
	d.await(1, `of 100,000 seeds, about (\S+) left`)
	d.signal(syscall.SIGINT)
	if status := d.exitStatus(); status != 1 {
		t.Errorf("exit status %d, want 1", status)
	}
	for _, want := range []string{"Capacity that each backend needs", "stopped early", "kwise: interrupted after"} {
		if !strings.Contains(d.log(), want) {
			t.Errorf("the output lacks %q", want)
		}
	}
	if saved, err := os.ReadFile(page); err != nil || !strings.Contains(string(saved), "stopped early") {
		t.Errorf("the HTML report does not say that it is partial: %v", err)
	}
}
