package upstream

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
