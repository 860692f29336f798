package sock

import "sync/atomic"

// descriptors counts those of all Conns and pipes.
var descriptors atomic.Int64

// Descriptors returns how many file descriptors this package has open, in the whole process.
func Descriptors() int { return int(descriptors.Load()) }
