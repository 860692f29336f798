package forward

// Descriptors is where the requests of one client connection answer for the file descriptors
// of their backend connections. Any goroutine may call its methods.
type Descriptors interface {
	// Charge adds to the attempts under way, and to the descriptors that they hold.
	Charge(attempts, descriptors int)

	// BeginDial asks for room for new connections, which stays booked until EndDial. An
	// error refuses them, and is a fault.IsShortage.
	BeginDial(descriptors int) error
	EndDial(descriptors int)
}

// charge is what one attempt has put on its Descriptors.
type charge struct{ attempts, descriptors int }

// setCharge replaces the charge of the caller's attempt, and adds the connections of its logins.
func (c *Caller) setCharge(to charge) {
	to.descriptors += len(c.logins)
	if to != c.charged {
		c.descriptors.Charge(to.attempts-c.charged.attempts, to.descriptors-c.charged.descriptors)
		c.charged = to
	}
}

// chargeAttempt charges for the attempt under way, and returns how many descriptors that holds.
func (x *Exchange) chargeAttempt(exclusive bool) (descriptors int) {
	if exclusive {
		descriptors = 1
	}
	x.caller.setCharge(charge{1, descriptors})
	return descriptors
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
