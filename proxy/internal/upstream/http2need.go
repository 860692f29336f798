package upstream

import (
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
)

// need is how far a request must be kept from others on an HTTP/2 connection.
type need uint8

const (
	shares need = iota

	// An upload that the backend leaves unread slows the others on its connection, and
	// in HAProxy stops them.
	prefersOwn

	// The backend may close the connection over the request, or log it in.
	needsOwn
)

// maxSharedBody is the longest declared body that shares a connection by choice.
const maxSharedBody = 64 << 10

// headShape measures a head in the ways that servers limit.
type headShape struct{ fields, longestName, longestField, size int }

// usualHead is within the default limits of the common servers, which few announce.
var usualHead = headShape{fields: 64, longestName: 128, longestField: 4 << 10, size: 8 << 10}

func (h headShape) within(limit headShape) bool {
	return h.fields <= limit.fields && h.longestName <= limit.longestName && h.longestField <= limit.longestField && h.size <= limit.size
}

// traits is what decides a request's need.
type traits struct {
	head   headShape
	need   need // whatever the head's shape
	logsIn bool
}

func traitsOf(r *http1.Request) (t traits) {
	t.head = headShape{fields: len(r.Fields), longestField: max(len(r.Method), len(r.Host), len(r.Target)), size: http2.HeadSize(r)}
	announcesTrailers := false
	for i := range r.Fields {
		f := &r.Fields[i]
		t.head.longestName = max(t.head.longestName, len(f.Name))
		t.head.longestField = max(t.head.longestField, len(f.Name)+len(f.Value))
		t.logsIn = t.logsIn || logsIn(f)
		announcesTrailers = announcesTrailers || f.Kind == http1.Trailer
	}
	switch {
	case t.logsIn, r.Stream != nil && (announcesTrailers || len(r.Stream.Trailers()) > 0):
		t.need = needsOwn
	case r.Length > maxSharedBody, r.Stream != nil && r.Length < 0 && !isCall(r):
		t.need = prefersOwn
	}
	return t
}

// isCall reports whether r is gRPC's, whose bodies have no length however short they are.
func isCall(r *http1.Request) bool {
	const name = "application/grpc"
	kind := r.Field("content-type")
	return len(kind) >= len(name) && http1.EqualLower(kind[:len(name)], name)
}

// maxProven bounds headLimits.proven.
const maxProven = 8

// headLimits is what is known of the heads that a backend takes.
type headLimits struct {
	announced atomic.Uint32 // as http2.HeadSize, on the newest connection; or zero

	mu     sync.Mutex
	proven []headShape // unusual ones that it has answered, the newest last
}

// allow reports whether a head is safe to send among other requests.
func (l *headLimits) allow(h headShape) bool {
	if limit := l.announced.Load(); limit > 0 && int64(h.size) > int64(limit) {
		return false
	}
	if h.within(usualHead) {
		return true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.proven, h.within)
}

// learn notes that the backend has answered a head with this status.
func (l *headLimits) learn(h headShape, status int) {
	switch status {
	case http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusRequestURITooLong, http.StatusRequestHeaderFieldsTooLarge:
		return
	}
	if status >= http.StatusInternalServerError || l.allow(h) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.proven = slices.DeleteFunc(l.proven, func(old headShape) bool { return old.within(h) })
	l.proven = append(l.proven[max(len(l.proven)-maxProven+1, 0):], h)
}

// forget is for a backend that may have been restarted with lower limits.
func (l *headLimits) forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.proven = nil
}
