// Package route reads a request head: it finds the route, the client's address and
// the key, and edits the fields on their way. It does no I/O, and knows nothing of
// pools or backends.
package route

import (
	"bytes"
	"errors"
	"net/http"
	"strings"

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
	case !within(&requestHostChars, r.Host):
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
	scheme, rest, absolute := bytes.Cut(r.Target, []byte("://"))
	if !absolute || len(scheme) == 0 || !within(&schemeChars, scheme) {
		return fault.BadRequest.Because(errTarget)
	}
	end := bytes.IndexAny(rest, "/?")
	if end < 0 {
		end = len(rest)
	}
	if r.Host, r.Target = rest[:end], rooted(rest[end:]); end == 0 || !within(&requestHostChars, r.Host) {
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

// requestHostChars adds what clients send unescaped, if it ends no authority and
// no quoted text that a backend may put the host in.
var requestHostChars = func() [256]bool {
	set := hostChars
	for c := range set {
		set[c] = set[c] || c >= 0x80 || strings.ContainsRune("^`{|}", rune(c))
	}
	return set
}()

var schemeChars = http1.CharSet("+-.")

// ValidHost reports whether host can stand in a Host field.
func ValidHost(host []byte) bool { return within(&hostChars, host) }

func within(set *[256]bool, text []byte) bool {
	for _, c := range text {
		if !set[c] {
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
	literal := 0
	if len(host) > 0 && host[0] == '[' {
		literal = bytes.IndexByte(host, ']') + 1
	}
	// The first colon counts, as it does for a backend that is lenient about ports.
	if i := bytes.IndexByte(host[literal:], ':'); i >= 0 {
		host = host[:literal+i]
	}
	return http1.AppendLower(dst, bytes.TrimSuffix(host, []byte(".")))
}
