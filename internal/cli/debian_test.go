//go:build linux

package cli

import (
	"os"
	"path/filepath"
	"testing"

	"kwise/internal/testkit"
)

func TestPurgingThePackageRemovesItsSecrets(t *testing.T) {
	root := t.TempDir()
	files := map[string]bool{"etc/kwise/environment": false, "etc/kwise/pools/secret": false, "var/log/kwise/access.log": false, "var/lib/kwise/acme/site.pem": false, "etc/other": true}
	for name := range files {
		if err := os.MkdirAll(filepath.Dir(filepath.Join(root, name)), 0o700); err != nil {
			t.Fatal(err)
		}
		saveFile(t, filepath.Join(root, name), "secret")
	}
	for _, action := range []string{"upgrade", "purge"} {
		if exit := testkit.Start(t, []string{"DPKG_ROOT=" + root, "PATH=" + os.Getenv("PATH")}, "sh", deployDir+"debian/postrm", action).Wait(); exit != 0 {
			t.Errorf("%s: got exit status %d", action, exit)
		}
		for name, survives := range files {
			if _, err := os.Stat(filepath.Join(root, name)); (err == nil) != (survives || action != "purge") {
				t.Errorf("after %s, %s: %v", action, name, err)
			}
		}
	}
}
