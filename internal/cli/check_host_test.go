//go:build unix

package cli

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

const onePool = "pools: {web: {backends: '127.0.0.1:1'}}\n"

func TestCheckFailsWhatAStartFails(t *testing.T) {
	folder := t.TempDir()
	if err := os.Symlink("gone/access.log", filepath.Join(folder, "dangling")); err != nil {
		t.Fatal(err)
	}
	if err := os.Mkdir(filepath.Join(folder, "logs"), 0o500); err != nil {
		t.Fatal(err)
	}
	cases := map[string]string{
		anyPorts + "access_log: {path: logs}":                             "kwise.yaml:4: access_log.path: cannot write to",
		anyPorts + "access_log: {path: dangling}":                         "no such file",
		anyPorts + "access_log: {path: " + strings.Repeat("x", 300) + "}": "too long",
		"listen: '192.0.2.1:0'\nadmin: {listen: off}":                     "kwise.yaml:2: listen: cannot listen on 192.0.2.1:0",
		"listen: [':18080', '127.0.0.1:18080']\nadmin: {listen: off}":     "overlaps",
		"listen: ':18080'\nadmin: {listen: '127.0.0.1:18080'}":            "overlaps",
	}
	if os.Geteuid() != 0 {
		cases[anyPorts+"access_log: {path: logs/access.log}"] = "permission denied"
	}
	path := filepath.Join(folder, "kwise.yaml")
	for config, want := range cases {
		saveFile(t, path, onePool+config)
		if exit, _, stderr := invoke(t, "check", "-c", path); exit != 1 || !strings.Contains(stderr, want) {
			t.Errorf("%s\ngot exit status %d and %s\nwant %s", config, exit, stderr, want)
		}
		if want != "overlaps" && startKwise(t, nil, "run", "-c", path).Wait() != 1 {
			t.Errorf("a start did not fail on:\n%s", config)
		}
	}
}

func TestCheckLeavesNoTraceAndIgnoresPortsInUse(t *testing.T) {
	folder := t.TempDir()
	if err := syscall.Mkfifo(filepath.Join(folder, "pipe"), 0o600); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(folder, "kwise.yaml")
	for _, log := range []string{"access.log", "pipe", "/dev/null"} {
		saveFile(t, path, onePool+"listen: "+answering(t, "")+"\naccess_log: {path: "+log+"}")
		exit, _, stderr := invoke(t, "check", "-c", path)
		if files, _ := os.ReadDir(folder); exit != 0 || len(files) != 2 {
			t.Errorf("%s: got exit status %d and the files %v: %s", log, exit, files, stderr)
		}
	}
}

func TestCheckFailsWhatAReloadFails(t *testing.T) {
	kwise := runKwise(t, anyPorts+onePool)
	started := filepath.Join(t.TempDir(), "started.json")
	_, report, _ := invoke(t, "check", "--json", "-c", kwise.config)
	saveFile(t, started, report)
	for config, want := range map[string]int{
		anyPorts + "limits: {max_head_bytes: 32KiB, max_connections: 9}":         0,
		anyPorts + "limits: {max_head_bytes: 2KiB}":                              1,
		anyPorts + "log: {format: json}":                                         1,
		"listen: 127.0.0.1:0\nadmin: {listen: off}":                              1,
		"listen: ['127.0.0.1:0', '127.0.0.1:0']\nadmin: {listen: '127.0.0.1:0'}": 1,
	} {
		saveFile(t, kwise.config, onePool+config)
		exit, _, stderr := invoke(t, "check", "-c", kwise.config, "--started", started)
		if status, _ := call("POST", kwise.admin+"/reload"); exit != want || (status == 200) != (want == 0) || want == 1 && !strings.Contains(stderr, "needs a restart") {
			t.Errorf("%s\ncheck exits with %d, and a reload gives %d: %s", config, exit, status, stderr)
		}
	}
	if exit, _, stderr := invoke(t, "check", "-c", kwise.config, "--started", kwise.config); exit != 1 || !strings.Contains(stderr, "--json") {
		t.Errorf("got exit status %d for a file that is no report: %s", exit, stderr)
	}
}

func TestRunSaysWhatToSetWhenTheAdminPortIsTaken(t *testing.T) {
	path := filepath.Join(t.TempDir(), "kwise.yaml")
	saveFile(t, path, onePool+"listen: 127.0.0.1:0\nadmin: {listen: '"+answering(t, "")+"'}")
	if exit, _, stderr := invoke(t, "run", "-c", path); exit != 1 || !strings.Contains(stderr, "set admin.listen to") {
		t.Errorf("got exit status %d: %s", exit, stderr)
	}
}
