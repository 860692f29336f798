//go:build unix

package cli

import (
	"bufio"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"kwise/internal/testkit"
)

func TestRunServesReloadsAndStopsWithStandardErrorBlocked(t *testing.T) {
	t.Parallel() // the stop waits two seconds for its last events
	path := filepath.Join(t.TempDir(), "kwise.yaml")
	saveFile(t, path, anyPorts+poolOf("127.0.0.1:1")+"log: {level: debug}\naccess_log: {path: stderr}")
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	defer w.Close()
	cmd := testkit.Command(os.Args[0], "run", "--config", path)
	cmd.Env, cmd.Stderr = []string{beKwise + "=1"}, w
	kwise := &running{Process: testkit.StartCommand(t, cmd), t: t}
	_ = r.SetReadDeadline(time.Now().Add(time.Minute))
	for lines := bufio.NewScanner(r); kwise.admin == "" && lines.Scan(); {
		if _, address, ok := strings.Cut(lines.Text(), "msg=listening address="); ok {
			kwise.proxy = address
		}
		_, kwise.admin, _ = strings.Cut(lines.Text(), `msg="admin listening" address=`)
	}

	// Nobody reads from here on. The access log fills the pipe, and each of the
	// other steps logs an event.
	done := make(chan struct{})
	go func() {
		defer close(done)
		for range 20 {
			kwise.expect("GET", kwise.proxy+"/"+strings.Repeat("x", 16<<10), 502, "")
			kwise.expect("POST", kwise.admin+"/reload", 200, "")
			kwise.expect("POST", kwise.admin+"/reseed", 200, "")
		}
		kwise.expect("GET", kwise.admin+"/metrics", 200, "kwise_event_log_dropped_lines_total 0")
	}()
	select {
	case <-done:
	case <-time.After(time.Minute):
		kwise.Kill()
		<-done
		t.Fatal("a request stalled")
	}
	kwise.Signal(syscall.SIGTERM)
	if exit := kwise.Wait(); exit != 0 {
		t.Errorf("got exit status %d, want 0", exit)
	}
}
