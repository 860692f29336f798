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
