//go:build !linux || portable

package sock

// AllowUnsent does nothing, since no limit is set on this system.
func (c *Conn) AllowUnsent(int) {}

// Unsent cannot be known on this system.
func (c *Conn) Unsent() bool { return false }

// Unreachable cannot be known either.
func (c *Conn) Unreachable() bool { return false }

// unacknowledged cannot be known either.
func (c *Conn) unacknowledged() int64 { return 0 }
