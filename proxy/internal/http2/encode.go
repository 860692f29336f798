package http2

import (
	"encoding/binary"
	"hash/maphash"
	"strconv"

	"golang.org/x/net/http2/hpack"

	"kwise/proxy/internal/http1"
)

const (
	// tableSize is the protocol's default for an HPACK table, and ours both ways.
	tableSize = 4096

	// maxShortcuts bounds encoder.shortcuts.
	maxShortcuts = 32

	// The first bytes of the literals that leave the table alone (RFC 7541, 6.2).
	notIndexed   = 0x00
	neverIndexed = 0x10
)

var fieldSeed = maphash.MakeSeed()

// encoder compresses fields. The library would put every one in the table, which
// for values that never repeat is slow and pushes out those that do. So it is given
// a field only the second time that it is seen, and the first goes as a literal.
type encoder struct {
	out     *frames
	library *hpack.Encoder // nil until it is needed
	resized bool           // the library has to speak first, to say so
	seen    [64]uint16     // parts of the hashes of recent fields

	// shortcuts holds the fields that the library has written as a single byte,
	// until its table next changes.
	shortcuts []shortcut
	scratch   []byte
}

type shortcut struct {
	hash  uint64
	field hpack.HeaderField
	code  byte
}

// Write takes the library's output.
func (e *encoder) Write(p []byte) (int, error) {
	e.out.b = append(e.out.b, p...)
	return len(p), nil
}

func (e *encoder) table() *hpack.Encoder {
	if e.library == nil {
		e.library = hpack.NewEncoder(e)
	}
	return e.library
}

// limit follows the peer's SETTINGS_HEADER_TABLE_SIZE.
func (e *encoder) limit(size uint32) {
	if size < tableSize {
		e.table().SetMaxDynamicTableSizeLimit(size)
		e.resized, e.shortcuts = true, e.shortcuts[:0]
	}
}

func (e *encoder) fields(fields []http1.Field) {
	for i := range fields {
		e.scratch = http1.AppendLower(e.scratch[:0], fields[i].Name)
		e.field(e.scratch, fields[i].Value, fields[i].Secret)
	}
}

func (e *encoder) named(name string, value []byte) {
	e.scratch = append(e.scratch[:0], name...)
	e.field(e.scratch, value, false)
}

func (e *encoder) number(name string, n int64) {
	e.scratch = strconv.AppendInt(append(e.scratch[:0], name...), n, 10)
	e.field(e.scratch[:len(name)], e.scratch[len(name):], false)
}

func (e *encoder) field(name, value []byte, secret bool) {
	hash := maphash.Bytes(fieldSeed, value) + uint64(len(name))
	for i := range e.shortcuts {
		if known := &e.shortcuts[i]; known.hash == hash && !secret && known.field.Value == string(value) && known.field.Name == string(name) {
			e.out.b = append(e.out.b, known.code)
			return
		}
	}
	// A connection can carry many clients' requests, and the size of a compressed
	// head would let one guess at another's secrets (RFC 7541, 7.1).
	switch string(name) {
	case "authorization", "cookie", "set-cookie":
		secret = true
	}
	seen := &e.seen[hash%uint64(len(e.seen))]
	switch {
	case e.resized:
	case secret:
		e.literal(neverIndexed, name, value)
		return
	case *seen != uint16(hash>>32) || len(name)+len(value) > tableSize/2:
		*seen = uint16(hash >> 32)
		e.literal(notIndexed, name, value)
		return
	}

	field, start := hpack.HeaderField{Name: string(name), Value: string(value), Sensitive: secret}, len(e.out.b)
	_ = e.table().WriteField(field) // our Write cannot fail
	if e.resized = false; len(e.out.b) > start+1 {
		e.shortcuts = e.shortcuts[:0]
	} else if len(e.shortcuts) < maxShortcuts {
		e.shortcuts = append(e.shortcuts, shortcut{hash, field, e.out.b[start]})
	}
}

func (e *encoder) literal(kind byte, name, value []byte) {
	e.out.b = appendString(appendString(append(e.out.b, kind), name), value)
}

// appendString follows RFC 7541, 5.2, without the Huffman code.
func appendString(b, s []byte) []byte {
	const prefix = 1<<7 - 1
	if b = append(b, byte(min(len(s), prefix))); len(s) >= prefix {
		b = binary.AppendUvarint(b, uint64(len(s)-prefix))
	}
	return append(b, s...)
}
