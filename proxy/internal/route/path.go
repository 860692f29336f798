package route

import (
	"bytes"

	"kwise/proxy/internal/http1"
)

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

// appendLoosePath appends path as the most lenient servers read it: %2F and
// "\" separate segments, ";" starts a parameter that is ignored, and empty
// segments vanish. It reports whether a segment is then "." or "..".
func appendLoosePath(dst, path []byte) (loose []byte, dots bool) {
	var scratch [256]byte
	rest := appendUnescaped(scratch[:0], path, inPath)
	for len(rest) > 0 {
		end := bytes.IndexAny(rest, `/\`)
		if end < 0 {
			end = len(rest)
		}
		segment, _, _ := bytes.Cut(rest[:end], []byte(";"))
		if len(segment) > 0 {
			dots = dots || string(segment) == "." || string(segment) == ".."
			dst = append(append(dst, '/'), segment...)
		}
		rest = rest[min(end+1, len(rest)):]
	}
	return dst, dots
}

// stripSegments removes the first n segments of a target's path.
func stripSegments(target []byte, n int) []byte {
	if n == 0 {
		return target
	}
	for range n {
		end := bytes.IndexAny(target[1:], "/?")
		if end < 0 {
			return rooted(nil)
		}
		target = target[1+end:]
	}
	return rooted(target)
}
