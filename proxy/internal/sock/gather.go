package sock

import "sync"

// smallestRecord is what crypto/tls puts in one record even on a new connection.
const smallestRecord = 1100

// gatherer joins the records of one TLS write, for which crypto/tls would make a
// system call each.
type gatherer struct {
	mu      sync.Mutex // a reader writes too, to answer a key update
	pending *[]byte    // nil unless gathering
	err     error      // of a lost write, of which crypto/tls does not know
}

var gatherBuffers = sync.Pool{New: func() any { return new([]byte) }}

// Write implements net.Conn.
func (c *Conn) Write(p []byte) (int, error) {
	g := &c.records
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.err != nil:
		return 0, g.err
	case g.pending == nil:
		return c.send(p)
	}
	*g.pending = append(*g.pending, p...)
	return len(p), nil
}

// gather holds writes back until sendGathered.
func (c *Conn) gather() {
	c.records.mu.Lock()
	c.records.pending = gatherBuffers.Get().(*[]byte)
	c.records.mu.Unlock()
}

func (c *Conn) sendGathered() error {
	g := &c.records
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.err == nil {
		_, g.err = c.send(*g.pending)
	}
	*g.pending = (*g.pending)[:0]
	gatherBuffers.Put(g.pending)
	g.pending = nil
	return g.err
}
