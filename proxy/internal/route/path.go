package route

import "kwise/proxy/internal/http1"

// escaping is a way to read percent-escapes.
type escaping uint8

const (
	inPath     escaping = iota // decode all
	inSegments                 // leave %2F, so that segments stay as they are
	inQuery                    // decode all, and "+" is a space
)

// appendUnescaped leaves a malformed escape as it stands.
func appendUnescaped(dst, src []byte, mode escaping) []byte {
	for i := 0; i < len(src); i++ {
		c := src[i]
		switch {
		case c == '+' && mode == inQuery:
			c = ' '
		case c == '%' && i+2 < len(src):
			high, low := http1.Unhex(src[i+1]), http1.Unhex(src[i+2])
			if decoded := byte(high<<4 | low); high >= 0 && low >= 0 && (decoded != '/' || mode != inSegments) {
				c, i = decoded, i+2
			}
		}
		dst = append(dst, c)
	}
	return dst
}

// plainPath reports whether every server reads path as it is written.
func plainPath(path []byte) bool {
	for i, c := range path {
		if c == '%' || c == '\\' || c == ';' || i > 0 && path[i-1] == '/' && (c == '/' || c == '.') {
			return false
		}
	}
	return true
}

// afterSegments returns what follows the first n segments of a target's path:
// nothing, a query, or the rest of the path from its slash.
func afterSegments(target []byte, n int) []byte {
	path, _ := splitTarget(target)
	at := 0
	for range n {
		at = segmentEnd(path, at)
	}
	if size := separator(path[at:]); size > 0 && path[at] != '/' {
		return append([]byte{'/'}, target[at+size:]...)
	}
	return target[at:]
}
