package http1

import (
	"net/http"

	"kwise/proxy/internal/memory"
)

// The values of Request.Protocol for HTTP/1.
const (
	Version10 = "HTTP/1.0"
	Version11 = "HTTP/1.1"
)

// Unknown is the length of a body that ends when its sender says so.
const Unknown = Chunked

// Source is a message body on its way in, in any version of HTTP. Body describes
// the methods.
type Source interface {
	Next() ([]byte, error)
	Fill() error
	Done() bool
	Trailers() []Field
}

// Sink is a message body on its way out, in any version of HTTP. Writer describes
// the methods.
type Sink interface {
	Send(piece []byte) error
	Flush() error
	End(trailers []Field) error
}

// Request is a request in any version of HTTP, in the terms of HTTP/1.1. Its bytes
// belong to whoever read it.
type Request struct {
	Method, Target, Host []byte
	Protocol             string
	Fields               []Field

	// Length is the declared size of the body, Unknown, or for a request that
	// has no framing and so no body, UntilClose.
	Length int64

	// The body is either Whole, which can be sent any number of times, or
	// still to come from Stream. With neither there is none.
	Whole  []byte
	Stream Source

	// Tunnel is the client's connection, if it asks to switch protocols.
	Tunnel *Wire

	// Holder counts what is buffered for the request and its response.
	Holder *memory.Holder

	// Frugal asks that little of the response be read ahead, because the client
	// has many requests or little room.
	Frugal bool

	// Client is the address of whoever sent the request, or nil if it is our own.
	Client []byte
}

// Replayable reports whether the request may be sent a second time.
func (r *Request) Replayable() bool { return r.Stream == nil && r.Idempotent() }

// Idempotent follows RFC 9110, 9.2.2, and adds QUERY, which is defined so.
func (r *Request) Idempotent() bool {
	switch string(r.Method) {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete, "QUERY":
		return true
	}
	return false
}

// IsHead reports whether the response will have no body.
func (r *Request) IsHead() bool { return string(r.Method) == http.MethodHead }

// Field returns the first value of the field with this lower-case name.
func (r *Request) Field(name string) []byte {
	for i := range r.Fields {
		if r.Fields[i].Is(name) {
			return r.Fields[i].Value
		}
	}
	return nil
}
