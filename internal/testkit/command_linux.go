package testkit

import (
	"os/exec"
	"syscall"
)

// Command returns a command that the kernel kills when the test binary ends,
// even by a panic, a timeout or SIGKILL.
func Command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}
