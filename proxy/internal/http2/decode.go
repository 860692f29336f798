package http2

import (
	"strings"

	h2 "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"kwise/proxy/internal/http1"
)

const (
	errCapitals = Malformed("a header name that is not in lower case")
	errPseudo   = Malformed("invalid, repeated or misplaced pseudo-header")
)

// The indexes of head.pseudo.
const (
	method = iota
	scheme
	authority
	path
	status
	pseudoFields
)

// head is a decoded field block.
type head struct {
	pseudo [pseudoFields][]byte
	given  uint8 // a bit for each of pseudo
	fields []http1.Field
	last   bool // it ends the stream
	err    error

	status int   // of a response
	length int64 // of the body, or http1.Unknown
}

// decoder reads the field block that is arriving. Every block has to be read, even
// one that nobody wants, since it changes the table for the next.
type decoder struct {
	library *hpack.Decoder
	limit   int // of a head, counted as HTTP/1.1 would write it

	// maxEncoded leaves room to read a head that is over the limit, and refuse only that.
	maxEncoded int
	oversize   int // the largest encoded block that was over the limit

	id      uint32  // of the block's stream; zero between blocks
	stream  *Stream // nil if the block is discarded
	head    head
	first   int // the head's first index in stream.fields
	size    int
	frames  int
	encoded int

	resizing bool // the last fragment ended inside a table size update
	resized  bool // the updates that may open a block are over
}

func (d *decoder) init(limit int) {
	d.limit = limit
	d.library = hpack.NewDecoder(tableSize, d.emit)
	d.tolerate(4*limit + 64<<10)
}

// tolerate raises maxEncoded.
func (d *decoder) tolerate(encoded int) {
	d.maxEncoded = max(d.maxEncoded, encoded)
	d.library.SetMaxStringLength(d.maxEncoded)
}

func (d *decoder) begin(id uint32, s *Stream, last bool) {
	*d = decoder{library: d.library, limit: d.limit, maxEncoded: d.maxEncoded, oversize: d.oversize, id: id, stream: s, head: head{last: last}}
	if d.library.SetEmitEnabled(s != nil); s != nil {
		d.first = len(s.fields)
	}
}

// discard drops the rest of the block.
func (d *decoder) discard() {
	d.stream = nil
	d.library.SetEmitEnabled(false)
}

// write takes the next fragment of the block.
func (d *decoder) write(fragment []byte, last bool) error {
	d.frames++
	switch d.encoded += len(fragment); {
	case d.encoded > d.maxEncoded:
		return violation{h2.ErrCodeEnhanceYourCalm, "a head far over the limit"}
	case d.frames > 64+d.encoded>>10:
		return violation{h2.ErrCodeEnhanceYourCalm, "too many CONTINUATION frames"}
	}
	if d.encoded > d.limit {
		d.oversize = max(d.oversize, d.encoded)
	}
	fragment, err := d.resize(fragment)
	if err == nil {
		_, err = d.library.Write(fragment)
	}
	if err == nil && last {
		err = d.library.Close()
	}
	if err != nil {
		return violation{h2.ErrCodeCompression, err.Error()}
	}
	return nil
}

// held returns the memory of the library's buffer, which doubles as it grows and is never
// freed. What heads within the limit leave of it is part of a connection's fixed cost.
func (d *decoder) held() int {
	if d.id == 0 {
		return 2 * d.oversize
	}
	return 2 * max(d.oversize, d.encoded)
}

// resize takes the table size updates that open a block, and returns what follows
// them. There can be two (RFC 7541, 4.2). The library accepts only one, so it is given
// each as a block of its own.
func (d *decoder) resize(fragment []byte) (rest []byte, err error) {
	const kindBits, sizeUpdate, sizeBits, continued = 0xe0, 0x20, 0x1f, 0x80
	for ; len(fragment) > 0 && !d.resized && err == nil; fragment = fragment[1:] {
		switch b := fragment[0]; {
		case d.resizing:
			d.resizing = b&continued != 0
		case b&kindBits == sizeUpdate:
			d.resizing = b&sizeBits == sizeBits
		default:
			d.resized = true
			return fragment, nil
		}
		if _, err = d.library.Write(fragment[:1]); err == nil && !d.resizing {
			err = d.library.Close()
		}
	}
	return fragment, err
}

func (d *decoder) emit(f hpack.HeaderField) {
	if d.head.err = d.add(f); d.head.err != nil {
		d.library.SetEmitEnabled(false)
	}
}

func (d *decoder) add(f hpack.HeaderField) error {
	s := d.stream
	if d.size += len(f.Name) + len(f.Value) + len(": \r\n"); d.size > d.limit {
		if f.Name == ":path" {
			return http1.ErrLongTarget
		}
		return http1.ErrTooLarge
	}
	value := s.keep(f.Value)
	switch {
	case strings.HasPrefix(f.Name, ":"):
		return d.addPseudo(f.Name, value)
	case len(s.fields)-d.first == http1.MaxFields:
		return http1.ErrTooManyFields
	}
	name := s.keep(f.Name)
	if !capitalize(name) {
		return errCapitals
	}
	field, err := http1.CheckField(name, value)
	if err != nil {
		return Malformed(err.Error())
	}
	field.Secret = f.Sensitive // RFC 7541, 6.2.3
	s.fields = append(s.fields, field)
	return nil
}

func (d *decoder) addPseudo(name string, value []byte) error {
	var i int
	switch name {
	case ":method":
		i = method
	case ":scheme":
		i = scheme
	case ":authority":
		i = authority
	case ":path":
		i = path
	case ":status":
		i = status
	default:
		return errPseudo
	}
	if d.head.given&(1<<i) != 0 || len(d.stream.fields) > d.first || !http1.IsText(value) {
		return errPseudo
	}
	d.head.pseudo[i] = value
	d.head.given |= 1 << i
	return nil
}

// keep copies text to where it lasts as long as the stream.
func (s *Stream) keep(text string) []byte {
	s.text = append(s.text, text...)
	return s.text[len(s.text)-len(text) : len(s.text) : len(s.text)]
}

// capitalize spells a name as HTTP/1 peers are used to. It reports false if the name
// was not in lower case, as HTTP/2 requires.
func capitalize(name []byte) bool {
	wordStart := true
	for i, c := range name {
		if c-'A' <= 'Z'-'A' {
			return false
		}
		if wordStart && c-'a' <= 'z'-'a' {
			name[i] = c - 'a' + 'A'
		}
		wordStart = c == '-'
	}
	return true
}
