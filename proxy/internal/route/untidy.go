package route

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"kwise/proxy/internal/http1"
)

var (
	errClimbs      = errors.New(`the path could climb out of its route with ".."`)
	errTwoReadings = errors.New("the path can be read as belonging to two routes")
)

// segment is a part of a path as the most lenient servers divide it: at "/" and
// "\", escaped or not.
type segment struct {
	start, end int    // in the path, without the separator
	name       []byte // decoded, and without the parameters that follow ";"
	afterSlash bool   // its separator is a plain "/", which every server sees
	parameters bool
}

func (s *segment) isParent() bool { return string(s.name) == ".." }
func (s *segment) isNamed() bool  { return len(s.name) > 0 && string(s.name) != "." && !s.isParent() }

// separator returns the length of the separator that b starts with, or 0.
func separator(b []byte) int {
	switch {
	case len(b) == 0:
	case b[0] == '/' || b[0] == '\\':
		return 1
	case b[0] == '%' && len(b) > 2 && (http1.EqualLower(b[1:3], "2f") || http1.EqualLower(b[1:3], "5c")):
		return 3
	}
	return 0
}

// segmentEnd returns where the segment ends whose separator is at path[from].
func segmentEnd(path []byte, from int) int {
	end := from + separator(path[from:])
	for end < len(path) && separator(path[end:]) == 0 {
		end++
	}
	return end
}

// nextSegment reads the segment whose separator is at path[from]. Its name may be in space.
func nextSegment(path []byte, from int, space []byte) segment {
	s := segment{start: from + separator(path[from:]), end: segmentEnd(path, from), afterSlash: path[from] == '/'}
	s.name, _, s.parameters = bytes.Cut(appendUnescaped(space[:0], path[s.start:s.end], inPath), []byte(";"))
	return s
}

// resolution is what appendResolved learns besides the path.
type resolution struct {
	floor   int  // the fewest segments left by any "..", or -1 if one passed the root
	parents bool // there is a ".."
	murky   bool // servers could differ in more than whether they resolve it
}

// appendResolved appends path as nginx and servlet containers read it between
// them: decoded, without parameters and empty segments, and with "." and ".."
// resolved. With upToParent, it stops before the first "..".
func appendResolved(dst, path []byte, upToParent bool) ([]byte, resolution) {
	var space [128]byte
	var odd, escapes, parameters bool
	depth, res := 0, resolution{floor: len(path)}
	for at := 0; at < len(path); {
		s := nextSegment(path, at, space[:])
		at = s.end
		escapes, parameters = escapes || !s.afterSlash, parameters || s.parameters
		odd = odd || !s.isNamed() && (len(s.name) == 0 && at < len(path) || len(s.name) != s.end-s.start)
		switch {
		case s.isNamed():
			dst, depth = append(append(dst, '/'), s.name...), depth+1
		case s.isParent() && upToParent:
			return dst, res
		case s.isParent():
			res.parents, res.floor = true, min(res.floor, depth-1)
			dst, depth = dst[:max(bytes.LastIndexByte(dst, '/'), 0)], max(depth-1, 0)
		}
	}
	res.murky = res.parents && (odd || escapes || parameters) || escapes && parameters
	return dst, res
}

// mayClimb reports whether some server could resolve path to a place above its
// start. Such a server sees every "..", but takes "a%2Fb" for one segment, and a
// parameter to reach to the next plain slash.
func mayClimb(path []byte) bool {
	var space [128]byte
	depth, counted := 0, true
	for at := 0; at < len(path); {
		s := nextSegment(path, at, space[:])
		at, counted = s.end, counted && !s.afterSlash
		switch {
		case s.isParent():
			if depth--; depth < 0 {
				return true
			}
		case s.isNamed() && !counted:
			depth, counted = depth+1, true
		}
		counted = counted || s.parameters
	}
	return false
}

// places holds, for each name of a segment, the offsets at which a path has it. A
// long path is so read once, however many routes it is compared with.
type places map[string][]int

func placesIn(path []byte) places {
	var space [128]byte
	p := places{}
	for at := 0; at < len(path); {
		s := nextSegment(path, at, space[:])
		if at = s.end; s.isNamed() {
			p[string(s.name)] = append(p[string(s.name)], s.start)
		}
	}
	return p
}

// mention reports whether the path has the segments of prefix, in their order.
func (p places) mention(prefix string) bool {
	for from := 0; prefix != ""; {
		name, _, _ := strings.Cut(prefix[1:], "/")
		i, _ := slices.BinarySearch(p[name], from)
		if i == len(p[name]) {
			return false
		}
		from, prefix = p[name][i]+1, prefix[1+len(name):]
	}
	return true
}

// tidyPrefix makes the first n segments of a target's path those that it resolves
// to, and returns it with the offset of what follows them. A backend that does not
// resolve "/admin/../public", or takes "//public" for a host, then sees "/public".
func tidyPrefix(target []byte, n int) (tidy []byte, rest int) {
	var space [128]byte
	var few [8][]byte
	path, _ := splitTarget(target)
	kept, depth, seen, dropped, parameters := few[:0], 0, 0, false, false
	for at := 0; at < len(path); seen++ {
		s := nextSegment(path, at, space[:])
		switch at = s.end; {
		case s.isParent():
			depth--
		case s.isNamed():
			if depth++; depth <= n {
				hidden := !s.afterSlash && parameters // to a servlet container, it is part of one
				kept, rest, dropped = append(kept[:depth-1], path[s.start:s.end]), s.end, dropped || hidden || seen >= depth
				parameters = parameters || s.parameters
			}
		}
	}
	if !dropped {
		return target, rest
	}
	for _, spelling := range kept {
		tidy = append(append(tidy, '/'), spelling...)
	}
	return append(tidy, target[rest:]...), len(tidy)
}

// findUntidy routes a path that servers may read in several ways. It returns the
// target to send on, which every one of them reads as lying on that route.
func (c *candidates) findUntidy(target []byte) (*entry, []byte, error) {
	var space [256]byte
	path, _ := splitTarget(target)
	resolved, res := appendResolved(space[:0], path, false)
	found := c.match(resolved)
	if res.parents {
		entered, _ := appendResolved(space[:0], path, true)
		if res.floor < c.match(entered).segments() {
			return nil, nil, errClimbs
		}
	}
	if found == nil {
		return nil, nil, nil
	}
	target, rest := tidyPrefix(target, found.segments())
	if path, _ = splitTarget(target); res.murky {
		if mayClimb(path[rest:]) {
			return nil, nil, errClimbs
		}
		names := placesIn(path)
		if c.first(func(e *entry) bool { return e.contains(found) || found.contains(e) && names.mention(e.prefix) }) != found {
			return nil, nil, errTwoReadings
		}
	}
	return found, target, nil
}
