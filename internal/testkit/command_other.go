//go:build !linux

package testkit

import "os/exec"

// Command returns a plain command: only Linux can tie a child's life to its
// parent's.
func Command(name string, args ...string) *exec.Cmd { return exec.Command(name, args...) }
