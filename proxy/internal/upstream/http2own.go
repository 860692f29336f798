package upstream

import (
	"errors"
	"slices"
	"sync"
)

const (
	// maxOwn bounds a backend's connections that carry a request alone, busy or idle.
	maxOwn = 256

	// Once crowdedFrom of them are busy, the rest are for requests that cannot share,
	// from clients that have under fairShare.
	crowdedFrom = maxOwn / 2
	fairShare   = 4
)

// ErrCrowded is the failure of a request that cannot share a connection, and has
// waited in vain for one of its own.
var ErrCrowded = errors.New("too many requests need an HTTP/2 connection of their own")

// ownConns holds the HTTP/2 connections that carry one request at a time. A request
// books a place, which covers one connection, and then vacates it.
type ownConns struct {
	mu      sync.Mutex
	idle    []*http2Conn // the newest last
	busy    int
	booked  map[string]int // by client
	vacated chan struct{}  // closed when a place is; nil while nobody waits
	closed  bool
}

// hasPlace needs o.mu.
func (o *ownConns) hasPlace(client []byte, n need) bool {
	return o.busy < crowdedFrom || n == needsOwn && o.busy < maxOwn && o.booked[string(client)] < fairShare
}

// occupy needs o.mu.
func (o *ownConns) occupy(client []byte) {
	if o.booked == nil {
		o.booked = map[string]int{}
	}
	o.busy++
	o.booked[string(client)]++
}

// take books a place with an idle connection. Without one, it reports whether there
// would be a place for a new one.
func (o *ownConns) take(client []byte, n need) (conn *http2Conn, place bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	place = o.hasPlace(client, n)
	if last := len(o.idle) - 1; place && last >= 0 {
		conn = o.idle[last]
		o.idle = slices.Delete(o.idle, last, last+1)
		o.occupy(client)
	}
	return conn, place
}

// spare gives up an idle connection, or returns nil.
func (o *ownConns) spare() (conn *http2Conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.idle) > 0 {
		conn = o.idle[0]
		o.idle = slices.Delete(o.idle, 0, 1)
	}
	return conn
}

// book books a place for a new connection. If there is none, it returns a channel that
// is closed when that may have changed.
func (o *ownConns) book(client []byte, n need) (retry <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.hasPlace(client, n) {
		if o.vacated == nil {
			o.vacated = make(chan struct{})
		}
		return o.vacated
	}
	o.occupy(client)
	if o.busy+len(o.idle) > maxOwn {
		o.idle[0].Shutdown()
		o.idle = slices.Delete(o.idle, 0, 1)
	}
	return nil
}

// vacate gives a place back. Its connection, if it has one, is kept if fewer than
// maxIdle are.
func (o *ownConns) vacate(client string, conn *http2Conn, maxIdle int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.busy--
	if o.booked[client]--; o.booked[client] == 0 {
		delete(o.booked, client)
	}
	if o.vacated != nil {
		close(o.vacated)
		o.vacated = nil
	}
	switch {
	case conn == nil:
	case o.closed || len(o.idle) >= maxIdle || conn.Retired():
		conn.Shutdown()
	default:
		o.idle = append(o.idle, conn)
	}
}

// sweep forgets the idle connections that are spent.
func (o *ownConns) sweep(spent func(*http2Conn) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.idle = slices.DeleteFunc(o.idle, spent)
}

// close ends every connection, now and when its place is vacated.
func (o *ownConns) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, conn := range o.idle {
		conn.Shutdown()
	}
	o.idle, o.closed = nil, true
}
