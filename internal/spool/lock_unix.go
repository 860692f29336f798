//go:build unix

package spool

import (
	"errors"
	"os"
	"syscall"
)

// excludeOtherProcesses takes a record lock, which unlike flock tells apart processes that
// have inherited one descriptor. A system that cannot lock a pipe goes without.
func excludeOtherProcesses(file *os.File) (release func()) {
	setLock(file, syscall.F_WRLCK)
	return func() { setLock(file, syscall.F_UNLCK) }
}

func setLock(file *os.File, kind int16) {
	raw, err := file.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		for errors.Is(syscall.FcntlFlock(fd, syscall.F_SETLKW, &syscall.Flock_t{Type: kind}), syscall.EINTR) {
			continue
		}
	})
}
