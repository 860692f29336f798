// Package disk replaces, locks and watches the small files that kwise keeps or
// is given.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// abandoned is the age at which a temporary file is taken for a killed writer's.
const abandoned = time.Minute

// Replace writes a file so that, whenever the process or the machine stops, it
// holds all of its old content or all of the new.
func Replace(path string, data []byte, mode fs.FileMode) error {
	folder, prefix := filepath.Dir(path), "."+filepath.Base(path)+".new-"
	sweep(folder, prefix)
	file, err := os.CreateTemp(folder, prefix)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name())
		return err
	}
	if dir, err := os.Open(folder); err == nil {
		_ = dir.Sync() // Windows and some file systems cannot
		_ = dir.Close()
	}
	return nil
}

func sweep(folder, prefix string) {
	entries, _ := os.ReadDir(folder)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), prefix) {
			continue
		}
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > abandoned {
			_ = os.Remove(filepath.Join(folder, entry.Name()))
		}
	}
}

// MakeFolder makes sure of a folder that this user can write to. One that it
// creates is closed to others.
func MakeFolder(path string) error {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	return CheckFolder(path)
}

// CheckFolder returns an error if MakeFolder would, and leaves nothing behind.
func CheckFolder(path string) error {
	for {
		_, err := os.Lstat(path)
		if !errors.Is(err, fs.ErrNotExist) || path == filepath.Dir(path) {
			break
		}
		path = filepath.Dir(path)
	}
	return Probe(path)
}

// CheckFile returns an error if Replace would, or should: it is not for a device.
func CheckFile(path string) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	return Probe(filepath.Dir(path))
}

// Probe returns an error unless this user can create a file in a folder that exists.
func Probe(folder string) error {
	file, err := os.CreateTemp(folder, ".kwise-check-")
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		failed.Op, failed.Path = "write to", folder
	}
	if err != nil {
		return err
	}
	return errors.Join(file.Close(), os.Remove(file.Name()))
}
