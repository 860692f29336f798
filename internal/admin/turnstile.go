package admin

import (
	"context"
	"net/netip"
	"sync"
	"time"
)

const (
	// wrongTokenPause is what a wrong token costs a client that sends one at a time.
	wrongTokenPause = 250 * time.Millisecond

	// mostSharers of a queue share one pause, which allows 100 guesses a second.
	mostSharers = 25
)

// turnstile slows the guessing of tokens. Delaying only the refusals would not:
// a guesser need not wait for them. So each client's tokens are looked at one at
// a time, in order of arrival, and a wrong one holds up the next.
//
// Nobody is turned away. Other addresses do not wait at all, and an operator who
// shares the guesser's waits for one pass of its queue. That is short, since
// connections are limited and the pause shrinks as the queue grows.
type turnstile struct {
	pause time.Duration

	mu     sync.Mutex
	queues map[netip.Prefix]*tokenQueue // of the clients that have a request here
}

type tokenQueue struct {
	turn   chan struct{} // full while a token is looked at, or paid for
	length int           // guarded by turnstile.mu
}

func newTurnstile(pause time.Duration) *turnstile {
	return &turnstile{pause: pause, queues: map[netip.Prefix]*tokenQueue{}}
}

// pass calls valid in the client's turn. The end of ctx may mean that the client has
// gone, or only that it has half-closed. It then keeps its place in a short queue,
// and is refused in a long one, which those who have gone could grow without limit.
func (t *turnstile) pass(ctx context.Context, remoteAddr string, valid func() bool) bool {
	client := clientOf(remoteAddr)
	q, _ := t.count(client, +1)
	defer t.count(client, -1)
	select {
	case q.turn <- struct{}{}:
	case <-ctx.Done():
		if _, length := t.count(client, 0); length > mostSharers {
			return false
		}
		q.turn <- struct{}{}
	}
	defer func() { <-q.turn }()
	if valid() {
		return true
	}
	// Hanging up does not cut this short.
	_, length := t.count(client, 0)
	time.Sleep(t.pause / time.Duration(min(length, mostSharers)))
	return false
}

// count changes the length of a client's queue, and returns both.
func (t *turnstile) count(client netip.Prefix, change int) (*tokenQueue, int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	q := t.queues[client]
	if q == nil {
		q = &tokenQueue{turn: make(chan struct{}, 1)}
		t.queues[client] = q
	}
	if q.length += change; q.length == 0 {
		delete(t.queues, client)
	}
	return q, q.length
}

// clientOf groups the addresses among which one machine can choose.
func clientOf(remoteAddr string) netip.Prefix {
	peer, _ := netip.ParseAddrPort(remoteAddr)
	addr, bits := peer.Addr().Unmap(), 32
	switch {
	case addr.IsLoopback():
		return netip.Prefix{}
	case addr.Is6():
		bits = 64
	}
	client, _ := addr.Prefix(bits)
	return client
}
