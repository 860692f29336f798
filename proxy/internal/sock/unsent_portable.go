//go:build !linux || portable

package sock

// Unsent cannot be known on this system.
func (c *Conn) Unsent() bool { return false }

// unacknowledged cannot be known either.
func (c *Conn) unacknowledged() int64 { return 0 }

// LimitUnsent leaves the kernel's buffer as it is on this system.
func (c *Conn) LimitUnsent(int) {}
