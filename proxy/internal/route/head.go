// Package route reads a request head: it finds the route, the client's address and
// the key, and edits the fields on their way. It does no I/O, and knows nothing of
// pools or backends.
package route

import (
	"bytes"
	"errors"
	"net/http"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

var (
	errTarget  = errors.New("invalid request target")
	errHost    = errors.New("invalid Host")
	errMethod  = errors.New("invalid method")
	errConnect = errors.New("CONNECT is not supported")
)

// Check refuses what could not be written as an HTTP/1.1 head with the same
// meaning, and puts an absolute target in origin form (RFC 9112, 3.2).
func Check(r *http1.Request) fault.Fault {
	switch {
	case !http1.IsToken(r.Method):
		return fault.BadRequest.Because(errMethod)
	case string(r.Method) == http.MethodConnect:
		return fault.BadMethod.Because(errConnect)
	case !ValidHost(r.Host):
		return fault.BadRequest.Because(errHost)
	}
	for _, c := range r.Target {
		// Servers disagree on whether a fragment ends the path.
		if c <= ' ' || c == 0x7f || c == '#' {
			return fault.BadRequest.Because(errTarget)
		}
	}
	if len(r.Target) > 0 && r.Target[0] == '/' || string(r.Target) == "*" && string(r.Method) == http.MethodOptions {
		return fault.Fault{}
	}
	scheme, rest, _ := bytes.Cut(r.Target, []byte("://"))
	if !http1.EqualLower(scheme, "http") && !http1.EqualLower(scheme, "https") {
		return fault.BadRequest.Because(errTarget)
	}
	end := bytes.IndexAny(rest, "/?")
	if end < 0 {
		end = len(rest)
	}
	if r.Host, r.Target = rest[:end], rooted(rest[end:]); end == 0 || !ValidHost(r.Host) {
		return fault.BadRequest.Because(errHost)
	}
	return fault.Fault{}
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

// ValidHost reports whether host can stand in a Host field.
func ValidHost(host []byte) bool {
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
