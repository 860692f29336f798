// Package text reads files as editors and shells save them, makes strangers'
// text safe to print, and spells figures and lists for people.
package text

import (
	"bytes"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// sniffBytes bounds how much of the input is searched for signs of UTF-16.
const sniffBytes = 512

// NewReader returns the text of r as UTF-8, without a byte-order mark. It
// decodes UTF-16, marked or not, and marked UTF-32. Anything else passes
// through byte for byte, invalid UTF-8 included, and line endings are left as
// they are. Nothing is read from r before the first Read.
func NewReader(r io.Reader) io.Reader {
	return &reader{raw: r}
}

type reader struct {
	raw     io.Reader
	decoded io.Reader
}

func (r *reader) Read(p []byte) (int, error) {
	if r.decoded == nil {
		r.decoded = decode(r.raw)
	}
	return r.decoded.Read(p)
}

// marks lists UTF-32 first, as its little-endian mark begins with UTF-16's.
var marks = []struct {
	bytes    string
	encoding encoding.Encoding
}{
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{"\xfe\xff", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
	{"\xef\xbb\xbf", encoding.Nop},
}

func decode(raw io.Reader) io.Reader {
	// Wait for no more than the longest mark, so that a slow pipe flows.
	head := make([]byte, sniffBytes)
	n, err := 0, error(nil)
	for n < 4 && err == nil {
		var m int
		m, err = raw.Read(head[n:])
		n += m
	}
	if err != nil {
		raw = failedReader{err}
	}

	enc, text := detect(head[:n])
	whole := io.MultiReader(bytes.NewReader(text), raw)
	if enc == encoding.Nop {
		return whole
	}
	return enc.NewDecoder().Reader(whole)
}

// detect returns the encoding of a file that starts with head, and what is
// left of head after its mark.
func detect(head []byte) (encoding.Encoding, []byte) {
	for _, m := range marks {
		if rest, ok := bytes.CutPrefix(head, []byte(m.bytes)); ok {
			return m.encoding, rest
		}
	}

	// In UTF-16 every ASCII character, line ends included, has a zero byte,
	// always on the same side. UTF-8 text has none, and a stray one must not
	// garble the file, so a fifth of the characters have to show it.
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	enough := max(len(head)/10, 2)
	switch {
	case zeros[1] >= enough && zeros[1] > 4*zeros[0]:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), head
	case zeros[0] >= enough && zeros[0] > 4*zeros[1]:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), head
	}
	return encoding.Nop, head
}

// failedReader repeats the error, often io.EOF, that ended the first read.
type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }
