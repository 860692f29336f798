package keys

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"kwise/internal/text"
)

// maxLineBytes bounds a line of a trace. Longer ones are odd.
const maxLineBytes = 256 << 10

// decode undoes gzip and converts the text to UTF-8.
func decode(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	magic, err := buffered.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if bytes.HasPrefix(magic, []byte("\x1f\x8b")) {
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, fmt.Errorf("reading gzip header: %w", err)
		}
		return text.NewReader(unzipped), nil
	}
	if name, ok := otherArchives[string(magic)]; ok {
		return nil, fmt.Errorf("this is %s data, and only gzip is unpacked: unpack it to standard input", name)
	}
	return text.NewReader(buffered), nil
}

var otherArchives = map[string]string{
	"\x28\xb5\x2f\xfd": "zstd",
	"\xfd7zX":          "xz",
	"BZh9":             "bzip2",
	"PK\x03\x04":       "zip or Excel",
	"PAR1":             "Parquet",
}

// line is a line of a trace, without its ending or the white space around it.
type line struct {
	number  int64
	text    []byte
	raw     []byte // with that white space, which may separate columns
	tooLong bool   // text is then empty
}

// lineReader splits text at LF, CRLF or a lone CR.
type lineReader struct {
	r       *bufio.Reader
	number  int64
	buf     []byte
	afterCR bool
}

// next returns a line whose text is valid until the next call. A line cut
// short by a read error is dropped, since part of a key is a different key.
func (lr *lineReader) next() (line, error) {
	lr.buf = lr.buf[:0]
	var size int64
	for {
		if _, err := lr.r.Peek(1); err != nil {
			if size > 0 && errors.Is(err, io.EOF) {
				break
			}
			return line{}, err
		}
		chunk, _ := lr.r.Peek(lr.r.Buffered())
		if lr.afterCR {
			lr.afterCR = false
			if chunk[0] == '\n' {
				_, _ = lr.r.Discard(1)
				continue
			}
		}
		end := 0
		for end < len(chunk) && chunk[end] != '\n' && chunk[end] != '\r' {
			end++
		}
		if size += int64(end); size <= maxLineBytes {
			lr.buf = append(lr.buf, chunk[:end]...)
		}
		if end < len(chunk) {
			lr.afterCR = chunk[end] == '\r'
			_, _ = lr.r.Discard(end + 1)
			break
		}
		_, _ = lr.r.Discard(end)
	}
	lr.number++
	if size > maxLineBytes {
		return line{number: lr.number, tooLong: true}, nil
	}
	// Files joined with cat carry a byte-order mark where each one began.
	unmarked := bytes.TrimPrefix(lr.buf, []byte("\ufeff"))
	return line{number: lr.number, text: bytes.TrimSpace(unmarked), raw: unmarked}, nil
}
