package accesslog

import (
	"fmt"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

type text interface{ string | []byte }

// style is a way to write a named value.
type style bool

const (
	asJSON  style = true
	asPairs style = false
)

func (s style) name(b []byte, name string) []byte {
	if s == asJSON {
		return append(append(append(b, ',', '"'), name...), '"', ':')
	}
	return append(append(append(b, ' '), name...), '=')
}

// appendText leaves out an empty value.
func appendText[T text](b []byte, s style, name string, value T) []byte {
	switch {
	case len(value) == 0:
		return b
	case s == asJSON:
		return appendJSONString(s.name(b, name), value)
	}
	return appendQuoted(s.name(b, name), value)
}

// plainPrefix returns how many bytes at the start of s no format needs to escape.
func plainPrefix[T text](s T) int {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			return i
		}
	}
	return len(s)
}

// appendJSONString escapes whatever a terminal might act on. A byte that is not
// UTF-8 is written as the code point of the same number.
func appendJSONString[T text](b []byte, value T) []byte {
	plain := plainPrefix(value)
	b = append(append(b, '"'), value[:plain]...)
	if plain == len(value) {
		return append(b, '"')
	}
	for s := string(value[plain:]); len(s) > 0; {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', s[0])
		case r == utf8.RuneError && size == 1:
			b = fmt.Appendf(b, `\u%04x`, s[0])
		case unicode.IsPrint(r):
			b = append(b, s[:size]...)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				b = fmt.Appendf(b, `\u%04x`, unit)
			}
		}
		s = s[size:]
	}
	return append(b, '"')
}

// appendQuoted writes nothing as "-".
func appendQuoted[T text](b []byte, s T) []byte {
	if len(s) == 0 {
		return append(b, `"-"`...)
	}
	return append(appendEscaped(append(b, '"'), s), '"')
}

// appendEscaped escapes as nginx does.
func appendEscaped[T text](b []byte, s T) []byte {
	for {
		plain := plainPrefix(s)
		if b = append(b, s[:plain]...); plain == len(s) {
			return b
		}
		b, s = fmt.Appendf(b, `\x%02X`, s[plain]), s[plain+1:]
	}
}
