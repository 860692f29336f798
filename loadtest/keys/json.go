package keys

import (
	"bytes"
	"encoding/json"
	"unicode/utf8"
)

// maxJSONName bounds a member's name with those of the objects around it.
const maxJSONName = 256

// readJSON reads an object, which may follow the time and level that a console
// or a container runtime writes.
func readJSON(text []byte, e *entry) error {
	open := bytes.IndexByte(text, '{')
	if open < 0 || open > 0 && text[open-1] != ' ' && text[open-1] != '\t' || !json.Valid(text[open:]) {
		return errNotJSON
	}
	var path [maxJSONName]byte
	flatten(text[open:], path[:0], e)
	e.interpret()

	// Caddy's errors and its admin API describe requests too.
	logger := e.named(&caddyLogger).value
	if open > 0 {
		logger = text[:open]
	}
	if bytes.Contains(logger, []byte("http.log.error")) || bytes.Contains(logger, []byte("http.handlers.")) || bytes.Contains(logger, []byte("admin.api")) {
		return errNoRequest
	}
	e.own = string(e.parts[roleIP].name) == "client" && string(e.parts[roleURI].name) == "target"
	e.prefix, e.pool = text[:open], e.named(&ownPool).value
	e.pooled = e.own && (e.pool != nil || e.named(&ownDuration).name != nil)
	return nil
}

var (
	caddyLogger = newSource("logger")
	ownPool     = newSource("pool")
	ownDuration = newSource("duration_ms")
)

// flatten adds a cell for each string, number and boolean of the valid JSON value
// that text starts with, and returns what follows it. Names are joined with
// dots, and the elements of an array all have the array's.
func flatten(text, path []byte, e *entry) (rest []byte) {
	const punctuation = " \t,:"
	text = bytes.TrimLeft(text, punctuation)
	var value []byte
	switch opener := text[0]; opener {
	case '{', '[':
		for text = text[1:]; ; {
			if text = bytes.TrimLeft(text, punctuation); text[0] == '}' || text[0] == ']' {
				return text[1:]
			}
			inner := path
			if opener == '{' {
				var name []byte
				if name, text = cutJSONString(text); len(path) > 0 {
					inner = append(inner, '.')
				}
				inner = append(inner, name...)
			}
			text = flatten(text, inner[:min(len(inner), maxJSONName)], e)
		}
	case '"':
		value, rest = cutJSONString(text)
	default:
		end := bytes.IndexAny(text, " \t,]}")
		if value, rest = text[:end], text[end:]; string(value) == "null" {
			value = nil
		}
	}
	e.add(path, value)
	return rest
}

func cutJSONString(text []byte) (value, rest []byte) {
	value, rest, _ = cutQuoted(text)
	// Decoding would turn every stray byte into U+FFFD, and so merge keys.
	if bytes.IndexByte(value, '\\') >= 0 && utf8.Valid(value) {
		var decoded string
		_ = json.Unmarshal(text[:len(value)+2], &decoded) // it is valid
		value = []byte(decoded)
	}
	return value, rest
}

// unwrapDocker returns the line within a line of Docker's json-file driver, and
// any other as it is.
func unwrapDocker(text []byte) []byte {
	if !bytes.HasPrefix(text, []byte(`{"log":"`)) {
		return text
	}
	var wrapped struct{ Log, Stream string }
	if json.Unmarshal(text, &wrapped) != nil || wrapped.Stream == "" {
		return text
	}
	return bytes.TrimSpace(bytes.Map(func(r rune) rune {
		if r == '\r' || r == '\n' {
			return ' '
		}
		return r
	}, []byte(wrapped.Log)))
}
