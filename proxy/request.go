package proxy

import (
	"bytes"
	"errors"
	"net/http"

	"kwise/proxy/internal/http1"
)

// unknownLength is the length of a body that ends when its sender says so.
const unknownLength = http1.Chunked

var (
	errTarget  = errors.New("invalid request target")
	errHost    = errors.New("invalid Host")
	errMethod  = errors.New("invalid method")
	errConnect = errors.New("CONNECT is not supported")
)

// request is what a front end knows of a request, in either version of HTTP.
// Its bytes belong to the front end, and last until the exchange is over.
type request struct {
	method, target, host []byte
	protocol             string
	fields               []http1.Field

	// length is the declared size of the body, unknownLength, or for a
	// request that has no framing and so no body, http1.UntilClose.
	length int64

	// The body is either whole, which can be sent any number of times, or
	// still to come from stream. With neither there is none.
	whole  []byte
	stream body

	// tunnel is the client's connection, if it asks to switch protocols.
	tunnel *wire
}

// check refuses what could not be written as an HTTP/1.1 head with the same
// meaning, and puts an absolute target in origin form (RFC 9112, 3.2).
func (r *request) check() fault {
	switch {
	case !http1.IsToken(r.method):
		return fault{badRequest, errMethod}
	case string(r.method) == http.MethodConnect:
		return fault{badMethod, errConnect}
	case !validHost(r.host):
		return fault{badRequest, errHost}
	}
	for _, c := range r.target {
		// Servers disagree on whether a fragment ends the path.
		if c <= ' ' || c == 0x7f || c == '#' {
			return fault{badRequest, errTarget}
		}
	}
	if len(r.target) > 0 && r.target[0] == '/' || string(r.target) == "*" && string(r.method) == http.MethodOptions {
		return fault{}
	}
	scheme, rest, _ := bytes.Cut(r.target, []byte("://"))
	if !http1.EqualLower(scheme, "http") && !http1.EqualLower(scheme, "https") {
		return fault{badRequest, errTarget}
	}
	end := bytes.IndexAny(rest, "/?")
	if end < 0 {
		end = len(rest)
	}
	if r.host, r.target = rest[:end], rooted(rest[end:]); end == 0 || !validHost(r.host) {
		return fault{badRequest, errHost}
	}
	return fault{}
}

// rooted gives a target with an empty path the path "/".
func rooted(target []byte) []byte {
	if len(target) > 0 && target[0] == '/' {
		return target
	}
	return append([]byte{'/'}, target...)
}

// hostChars are those of RFC 3986's host and port, less the comma, which would
// make a list of X-Forwarded-Host.
var hostChars = http1.CharSet("-._~%!$&'()*+;=:[]")

func validHost(host []byte) bool {
	for _, c := range host {
		if !hostChars[c] {
			return false
		}
	}
	return true
}

func splitTarget(target []byte) (path, query []byte) {
	if i := bytes.IndexByte(target, '?'); i >= 0 {
		return target[:i], target[i+1:]
	}
	return target, nil
}

// appendHostname appends host in lower case, without port or final dot.
func appendHostname(dst, host []byte) []byte {
	if i := bytes.LastIndexByte(host, ':'); i > bytes.LastIndexByte(host, ']') {
		host = host[:i]
	}
	return http1.AppendLower(dst, bytes.TrimSuffix(host, []byte(".")))
}

// idempotent follows RFC 9110, 9.2.2, and adds QUERY, which is defined so.
func (r *request) idempotent() bool {
	switch string(r.method) {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete, "QUERY":
		return true
	}
	return false
}

// replayable reports whether the request may be sent a second time.
func (r *request) replayable() bool { return r.stream == nil && r.idempotent() }

// authenticatesConnection reports whether the request may log its whole
// connection in, as NTLM does, so that later requests on it pass for this client's.
func (r *request) authenticatesConnection() bool {
	for i := range r.fields {
		if f := &r.fields[i]; f.Is("authorization") {
			scheme := f.Value[:min(len(f.Value), len("ntlm"))]
			if http1.EqualLower(scheme, "ntlm") || http1.EqualLower(scheme, "nego") {
				return true
			}
		}
	}
	return false
}

func (r *request) isHead() bool { return string(r.method) == http.MethodHead }

// field returns the first value of the field with this lower-case name.
func (r *request) field(name string) []byte {
	for i := range r.fields {
		if r.fields[i].Is(name) {
			return r.fields[i].Value
		}
	}
	return nil
}
