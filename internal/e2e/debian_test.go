//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"kwise/internal/testkit"
)

// standIns runs the package's script with no program on its PATH. systemctl
// answers from two files, and a restart is only announced.
const standIns = `
systemctl() {
	if [ "$1" = show ]; then read -r value <"$DPKG_ROOT/$4"; echo "$value"; fi
}
alias sleep=/bin/sleep deb-systemd-invoke=echo
set -- configure 1.0.0
. ` + moduleRoot + `/deploy/debian/postinst
`

func TestDebianPackage_UpgradesARunningService(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	must(t, os.MkdirAll(filepath.Join(root, "run/systemd/system"), 0o700))
	k, install := runLinked(t, config(startBackends(t, 1)), []string{secret}, "--pid-file", filepath.Join(root, "MainPID"))
	postinst := func(status string) string {
		t.Helper()
		must(t, os.WriteFile(filepath.Join(root, "StatusText"), []byte(status+"\n"), 0o600))
		p := testkit.Start(t, []string{"DPKG_ROOT=" + root, "PATH=" + root}, "sh", "-c", standIns)
		if status := p.Wait(); status != 0 {
			t.Fatalf("got exit status %d", status)
		}
		return p.Output() + p.Log()
	}
	wantText(t, "a version without a status", postinst(""), "try-restart kwise.service")

	install("/bin/false")
	wantText(t, "a failure", postinst("Serving, version 1; the upgrade failed: why"), "the previous version is still running", "failed: why")
	k.AwaitLog(1, "upgrade failed")

	install(binary(t))
	printed := postinst("Serving, version 1")
	pid, err := strconv.Atoi(strings.TrimSpace(read(t, filepath.Join(root, "MainPID"))))
	must(t, err)
	if k.adopt(pid); printed != "" || pid == k.PID() || k.Wait() != 0 {
		t.Errorf("the old process was not replaced, or the script printed %q", printed)
	}
	k.ask("of the successor")
}
