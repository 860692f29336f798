//go:build unix

package sock

import (
	"math"
	"syscall"
)

// DescriptorLimit asks the system how many file descriptors the process may have open.
func DescriptorLimit() int {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}
