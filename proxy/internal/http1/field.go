// Package http1 reads and writes the parts of HTTP/1.1 (RFC 9112) that a proxy
// has to pass on exactly: field lines, heads and body framing. Its Request and
// Response carry the messages of HTTP/2 as well.
//
// It is strict wherever two parsers could disagree about where a message ends,
// and framing is always written anew, never copied. Parsed values point into
// the bytes they came from.
package http1

import (
	"bytes"
	"encoding/binary"
	"errors"
)

// MaxFields bounds the field lines of a head or a trailer section.
const MaxFields = 1000

// Faults in a message. None quotes its bytes, which may hold credentials.
var (
	ErrTooLarge      = errors.New("head too large")
	ErrTooManyFields = errors.New("more than 1000 header fields")
	errLineEnd       = errors.New("lines that end in both CRLF and LF")
	errFolded        = errors.New("folded header line")
	errFieldName     = errors.New("invalid header name")
	errFieldValue    = errors.New("control character in a header value")
)

// Kind marks the fields that a proxy acts on.
type Kind uint8

// The kinds up to Hop concern one connection (RFC 9110, 7.6.1); those from
// ForwardedFor on are claims about the client that only a proxy may make.
const (
	Other Kind = iota
	ContentLength
	TransferEncoding
	Connection
	Upgrade
	TE
	Hop
	Host
	Expect
	Trailer
	ForwardedFor
	ForwardedHost
	ForwardedProto
	Forwarded
)

// PerHop reports whether fields of this kind stop at the proxy.
func (k Kind) PerHop() bool { return k != Other && k <= Hop }

// Forwarding reports whether fields of this kind describe the original client.
func (k Kind) Forwarding() bool { return k >= ForwardedFor }

// Field is one header or trailer line.
type Field struct {
	Name, Value []byte
	Kind        Kind
	Secret      bool // its sender has asked, in HTTP/2, that it is never compressed
}

// NewField returns a field with copies of name and value.
func NewField(name, value string) Field {
	f := Field{Name: []byte(name), Value: []byte(value)}
	f.Kind = kindOf(f.Name)
	return f
}

// Is reports whether the field has this name, given in lower case.
func (f *Field) Is(name string) bool { return EqualLower(f.Name, name) }

// EqualLower compares b with a lower-case string, ignoring b's ASCII case.
func EqualLower(b []byte, lower string) bool {
	if len(b) != len(lower) {
		return false
	}
	for i, c := range b {
		if toLower(c) != lower[i] {
			return false
		}
	}
	return true
}

// AppendLower appends b in ASCII lower case.
func AppendLower(dst, b []byte) []byte {
	for _, c := range b {
		dst = append(dst, toLower(c))
	}
	return dst
}

func toLower(c byte) byte {
	if c-'A' <= 'Z'-'A' {
		return c + 'a' - 'A'
	}
	return c
}

type knownField struct {
	name string
	kind Kind
}

// known lists the fields with a kind, by the length of their names.
var known = func() (byLength [20][]knownField) {
	for _, f := range []knownField{
		{"content-length", ContentLength}, {"transfer-encoding", TransferEncoding},
		{"connection", Connection}, {"upgrade", Upgrade}, {"te", TE},
		{"keep-alive", Hop}, {"proxy-connection", Hop}, {"proxy-authenticate", Hop}, {"proxy-authorization", Hop},
		{"host", Host}, {"expect", Expect}, {"trailer", Trailer},
		{"x-forwarded-for", ForwardedFor}, {"x-forwarded-host", ForwardedHost}, {"x-forwarded-proto", ForwardedProto},
		{"forwarded", Forwarded},
	} {
		byLength[len(f.name)] = append(byLength[len(f.name)], f)
	}
	return byLength
}()

func kindOf(name []byte) Kind {
	if len(name) < len(known) {
		for _, f := range known[len(name)] {
			if EqualLower(name, f.name) {
				return f.kind
			}
		}
	}
	if hasCGIPrefix(name, "x-forwarded-") || EqualCGI(name, "x-real-ip") {
		return Forwarded
	}
	return Other
}

// EqualCGI is EqualLower for a name that may have "_" in place of "-".
func EqualCGI(name []byte, lower string) bool {
	return len(name) == len(lower) && hasCGIPrefix(name, lower)
}

// hasCGIPrefix matches as CGI and its heirs do, for which "_" and "-" are one.
func hasCGIPrefix(name []byte, prefix string) bool {
	if len(name) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		if c := toLower(name[i]); c != prefix[i] && (c != '_' || prefix[i] != '-') {
			return false
		}
	}
	return true
}

var tokenChars = CharSet("!#$%&'*+-.^_`|~")

// CharSet returns the set of ASCII letters, digits and the given others.
func CharSet(others string) (set [256]bool) {
	for _, c := range others + "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ" {
		set[c] = true
	}
	return set
}

// IsToken reports whether b can be a field name or a method.
func IsToken(b []byte) bool {
	for _, c := range b {
		if !tokenChars[c] {
			return false
		}
	}
	return len(b) > 0
}

// IsText reports whether b has no control character but tabs.
func IsText(b []byte) bool {
	// Eight bytes at a time, until a word may have one below a space, or a DEL.
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	for ; len(b) >= 8; b = b[8:] {
		word := binary.LittleEndian.Uint64(b)
		if ((word-' '*ones)|((word^0x7f*ones)-ones))&^word&tops != 0 {
			break
		}
	}
	for _, c := range b {
		if c < ' ' && c != '\t' || c == 0x7f {
			return false
		}
	}
	return true
}

// harmless reports whether b lacks the control characters that some parser takes
// for the end of a line or of a string (RFC 9110, 5.5).
func harmless(b []byte) bool { return !bytes.ContainsAny(b, "\x00\r\n") }

// validValue allows no control character in a field that we act on, as some parsers
// trim them.
func validValue(kind Kind, value []byte) bool {
	return IsText(value) || kind == Other && harmless(value)
}

// CheckField returns the field with this name and value, if a head can carry it.
func CheckField(name, value []byte) (Field, error) {
	f := Field{Name: name, Value: TrimSpace(value), Kind: kindOf(name)}
	switch {
	case !IsToken(name):
		return f, errFieldName
	case !validValue(f.Kind, value):
		return f, errFieldValue
	}
	return f, nil
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

// TrimSpace removes the spaces and tabs around b.
func TrimSpace(b []byte) []byte {
	for len(b) > 0 && isSpace(b[0]) {
		b = b[1:]
	}
	for len(b) > 0 && isSpace(b[len(b)-1]) {
		b = b[:len(b)-1]
	}
	return b
}

// NextItem splits the first element off a list that sep separates.
func NextItem(list []byte, sep byte) (item, rest []byte) {
	if i := bytes.IndexByte(list, sep); i >= 0 {
		return TrimSpace(list[:i]), list[i+1:]
	}
	return TrimSpace(list), nil
}

// HasItem reports whether a comma-separated list holds a lower-case token.
func HasItem(list []byte, token string) bool {
	for len(list) > 0 {
		var item []byte
		if item, list = NextItem(list, ','); EqualLower(item, token) {
			return true
		}
	}
	return false
}

// cutLine splits off the first line of b, and reports whether CRLF ended it.
func cutLine(b []byte) (line, rest []byte, crlf bool) {
	i := bytes.IndexByte(b, '\n')
	switch {
	case i < 0:
		return b, nil, false
	case i > 0 && b[i-1] == '\r':
		return b[:i-1], b[i+1:], true
	}
	return b[:i], b[i+1:], false
}

// ParseFields appends the field lines of block, which an empty line or its own
// end closes. Every line must end in CRLF.
func ParseFields(dst []Field, block []byte) ([]Field, error) {
	return parseFields(dst, block, onlyCRLF)
}

// lineEnds says how the lines of a block may end.
type lineEnds uint8

const (
	onlyCRLF lineEnds = iota
	onlyLF
	eitherEnd
)

func parseFields(dst []Field, block []byte, ends lineEnds) ([]Field, error) {
	for len(block) > 0 {
		line, rest, crlf := cutLine(block)
		if ends != eitherEnd && crlf != (ends == onlyCRLF) {
			return dst, errLineEnd
		}
		if len(line) == 0 {
			break
		}
		colon := 0
		for colon < len(line) && tokenChars[line[colon]] {
			colon++
		}
		kind := kindOf(line[:colon])
		switch {
		case isSpace(line[0]):
			return dst, errFolded
		case colon == 0 || colon == len(line) || line[colon] != ':':
			return dst, errFieldName
		case !validValue(kind, line[colon+1:]):
			return dst, errFieldValue
		case len(dst) == MaxFields:
			return dst, ErrTooManyFields
		}
		dst = append(dst, Field{Name: line[:colon], Value: TrimSpace(line[colon+1:]), Kind: kind})
		block = rest
	}
	return dst, nil
}
