//go:build linux

package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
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
	cmd := testkit.Command("go", "build", fmt.Sprintf("-race=%t", race), "-buildvcs=false", "-o", path, moduleRoot)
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

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
