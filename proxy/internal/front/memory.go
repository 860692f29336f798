package front

import (
	"kwise/proxy/internal/memory"
)

// ordinaryHead is the size up to which a request's head is not worth counting.
const ordinaryHead = 4 << 10

// largeBody is the length above which a response fills an ordinary send buffer.
const largeBody = 128 << 10

// Memory returns the budget that all clients share.
func (s *Server) Memory() *memory.Budget { return s.memory }

// holdFor makes client the one that has the connection's requests.
func (c *connection) holdFor(client memory.Client) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.client = client
}

// clients returns the open connections that have begun to speak HTTP.
func (cs *connections) clients() []memory.Client {
	var clients []memory.Client
	for _, c := range cs.all() {
		c.mu.Lock()
		if c.client != nil {
			clients = append(clients, c.client)
		}
		c.mu.Unlock()
	}
	return clients
}

// countInput counts what the connection keeps of its client's bytes while it waits.
func (c *http1Conn) countInput() {
	held := c.In.Held()
	if c.x != nil && len(c.x.head) > ordinaryHead {
		held += len(c.x.head)
	}
	c.heldIn.Set(&c.holder, held)
}

// expectBody widens the send buffer for a large response, if the budget allows.
func (c *http1Conn) expectBody(length int64) {
	if length > largeBody && c.holder.Account().Widen() {
		c.Stream.Conn.AllowUnsent(memory.WideSendBuffer)
	}
}

// Shed implements memory.Client. The connection and its request end together.
func (c *http1Conn) Shed(choose func(*memory.Holder) bool) {
	if choose(&c.holder) && !c.caller.Shed() {
		_ = c.Stream.Conn.Close()
	}
}
