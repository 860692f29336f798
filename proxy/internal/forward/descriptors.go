package forward

import (
	"errors"
	"fmt"
	"syscall"
)

// The refusals of upstream.Descriptors.BeginDial.
var (
	ErrShort   = fmt.Errorf("the remaining file descriptors are kept for others: %w", syscall.EMFILE)
	ErrHogging = fmt.Errorf("this client holds most of the file descriptors: %w", syscall.EMFILE)
)

// chargeAttempt charges for the attempt's connection if it has one to itself, in the place
// of any earlier charge. It returns how many descriptors that is.
func (x *Exchange) chargeAttempt(exclusive bool) (descriptors int) {
	if exclusive {
		descriptors = 1
	}
	if descriptors != x.charged {
		x.caller.descriptors.Charge(0, descriptors-x.charged)
		x.charged = descriptors
	}
	return descriptors
}

// hogged reports whether a shortage is the doing of this client alone, and so says nothing
// about its pool. A trusted proxy stands for many clients.
func (x *Exchange) hogged(shortage error) bool {
	return errors.Is(shortage, ErrHogging) && !x.config.Trusted.Has(x.caller.peer.Addr)
}

// CloseSpare closes some of the backend connections that no request is using.
func (c *Config) CloseSpare() {
	seen := map[*Pool]bool{nil: true}
	for i := range c.Routes {
		if pool := c.Routes[i].Pool; !seen[pool] {
			seen[pool] = true
			pool.CloseSpare()
		}
	}
}
