//go:build !portable

package sock

import "golang.org/x/sys/unix"

// maxUnsent makes writes wait once the kernel has that much which it cannot send yet. By
// default it takes 4 MiB for a peer that does not read, and a cgroup counts them. Bytes
// that are on their way are not limited, so a long link is no slower.
const maxUnsent = 128 << 10

// AllowUnsent lets the kernel take n bytes that it cannot send yet, in place of maxUnsent.
func (c *Conn) AllowUnsent(n int) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	_ = unix.SetsockoptInt(c.fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, n) // it only saves time
}

// Unsent reports whether written bytes still wait in the kernel for their turn. They
// are lost if the peer sends anything after Close.
func (c *Conn) Unsent() bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	n, err := unix.IoctlGetUint32(c.fd, unix.SIOCOUTQNSD)
	return err == nil && n > 0
}

// Unreachable reports whether the peer's host has stopped confirming what is sent. A host
// does that whether or not its process reads.
func (c *Conn) Unreachable() bool {
	const tries = 3
	c.mu.RLock()
	defer c.mu.RUnlock()
	info, err := unix.GetsockoptTCPInfo(c.fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	return err == nil && max(info.Retransmits, info.Probes) >= tries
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
