package upstream

// Descriptors is where the requests of one client connection answer for the file descriptors
// of their backend connections. Any goroutine may call its methods.
type Descriptors interface {
	// Charge adds to the requests under way, and to the descriptors that they hold.
	Charge(requests, descriptors int)

	// BeginDial asks for room for new connections, which stays booked until EndDial. An
	// error refuses them.
	BeginDial(descriptors int) error
	EndDial(descriptors int)

	// Revoked reports whether the connection has been closed to free its descriptors.
	Revoked() bool
}

// Exclusive reports whether an attempt has its connection to itself.
func Exclusive(a Attempt) bool {
	call, overHTTP2 := a.(*http2Call)
	return !overHTTP2 || call.own != nil
}

// CloseSpare closes the older half of each backend's idle HTTP/1 connections, rounded
// up, for the sake of their file descriptors.
func (p *Pool) CloseSpare() {
	for _, b := range p.roster() {
		b.idle.halve()
	}
}

func (l *idleConns) halve() {
	l.mu.Lock()
	defer l.mu.Unlock()
	count := 0
	for c := l.newest; c != nil; c = c.older {
		count++
	}
	place := &l.newest
	for range count / 2 {
		place = &(*place).older
	}
	for *place != nil {
		c := *place
		l.unlink(place)
		c.Abort()
	}
}
