//go:build unix

package cli

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestSimulateReportsWhenInterrupted(t *testing.T) {
	page := filepath.Join(t.TempDir(), "report.html")
	d := startKwise(t, []string{"GOMAXPROCS=1"}, "simulate", "--seeds", "100000", "--distribution", "sequential", "--requests", "3000", "--html", page)
	d.Await(1, `of 100,000 seeds, about (\S+) left`)
	d.Signal(syscall.SIGINT)
	if status := d.Wait(); status != 1 {
		t.Errorf("exit status %d, want 1", status)
	}
	for _, want := range []string{"Capacity that each backend needs", "stopped early", "kwise: interrupted after"} {
		if !strings.Contains(d.Output()+d.Log(), want) {
			t.Errorf("the output lacks %q", want)
		}
	}
	if saved, err := os.ReadFile(page); err != nil || !strings.Contains(string(saved), "stopped early") {
		t.Errorf("the HTML report does not say that it is partial: %v", err)
	}
}
