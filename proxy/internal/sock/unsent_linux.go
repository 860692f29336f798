//go:build !portable

package sock

import "golang.org/x/sys/unix"

// Unsent reports whether written bytes still wait in the kernel for their turn. They
// are lost if the peer sends anything after Close.
func (c *Conn) Unsent() bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	n, err := unix.IoctlGetUint32(c.fd, unix.SIOCOUTQNSD)
	return err == nil && n > 0
}

// unacknowledged returns how many written bytes the peer has yet to confirm, and still can.
func (c *Conn) unacknowledged() int64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	n, err := unix.IoctlGetUint32(c.fd, unix.SIOCOUTQ)
	if err != nil || n == 0 {
		return 0
	}
	if _, dead := c.dead(); dead {
		return 0
	}
	return int64(n)
}

// LimitUnsent makes writes wait once the kernel has n bytes that it cannot send yet. By
// default it takes up to 4 MiB. Bytes that are on their way do not count, so a long link
// is no slower.
func (c *Conn) LimitUnsent(n int) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	_ = unix.SetsockoptInt(c.fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, n) // only a saving
}
