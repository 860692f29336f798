package testkit

import (
	"os"
	"os/exec"
	"testing"
)

// FindTool returns the path of the first of these programs that is installed.
// With none it skips the test, or under CI fails it.
func FindTool(t testing.TB, names ...string) string {
	t.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is not on PATH, and CI must not skip this test", names[0])
	}
	t.Skipf("%s is not on PATH", names[0])
	return ""
}
