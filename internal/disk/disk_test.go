package disk

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestReplace_RemovesWhatAKilledWriterLeft(t *testing.T) {
	folder := t.TempDir()
	old, recent := filepath.Join(folder, ".state.new-1"), filepath.Join(folder, ".state.new-2")
	must(t, errors.Join(os.WriteFile(old, nil, 0o600), os.WriteFile(recent, nil, 0o600), os.Chtimes(old, time.Time{}, time.Now().Add(-time.Hour))))
	must(t, Replace(filepath.Join(folder, "state"), []byte("new"), 0o600))
	entries, err := os.ReadDir(folder)
	must(t, err)
	if len(entries) != 2 || entries[0].Name() != ".state.new-2" {
		t.Errorf("got %v, want the file and another writer's", entries)
	}
}

func TestCheckFolder_AgreesWithMakeFolder(t *testing.T) {
	root := t.TempDir()
	must(t, errors.Join(os.WriteFile(filepath.Join(root, "file"), nil, 0o600), os.Symlink("nowhere", filepath.Join(root, "dangling"))))
	for name, good := range map[string]bool{".": true, "a/b/c": true, "file": false, "file/below": false, "dangling": false, "dangling/below": false} {
		path := filepath.Join(root, name)
		checked := CheckFolder(path)
		if _, err := os.Stat(path); name == "a/b/c" && err == nil {
			t.Error("the check made the folder")
		}
		if made := MakeFolder(path); (checked == nil) != good || (made == nil) != good {
			t.Errorf("%s: checking gave %v, and making %v", name, checked, made)
		}
	}
}

func TestWatch_ReportsEachSettledChangeOnce(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	var w Watch
	w.Add(path)
	want := func(step string, reports ...bool) {
		t.Helper()
		for i, report := range reports {
			if w.Changed() != report {
				t.Fatalf("%s, look %d: want %t", step, i+1, report)
			}
		}
	}
	want("missing", false, false)
	must(t, os.WriteFile(path, []byte("ha"), 0o600))
	want("half written", false)
	must(t, os.WriteFile(path, []byte("half"), 0o600))
	want("written", false, true, false)

	info, err := os.Stat(path)
	must(t, err)
	must(t, errors.Join(Replace(path, []byte("twin"), 0o600), os.Chtimes(path, time.Time{}, info.ModTime())))
	want("replaced by one of the same size and time", false, true, false)
	must(t, os.Remove(path))
	want("removed", false, true, false)
}

func TestLock_AdmitsOneHolder(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	unlock, err := Lock(t.Context(), path)
	must(t, err)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Lock(ended, path); !errors.Is(err, context.Canceled) {
		t.Fatalf("a second holder: got %v", err)
	}
	unlock()
	unlock, err = Lock(t.Context(), path)
	must(t, err)
	unlock()
}
