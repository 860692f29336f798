package http1

import (
	"bytes"
	"errors"
	"io"
	"net/http/httputil"
	"strings"
	"testing"
)

// decoded is the outcome of reading a chunked body.
type decoded struct {
	data, trailers, rest string
	err                  error
}

// decodeChunked makes input arrive step bytes at a time.
func decodeChunked(input []byte, step int) (d decoded) {
	r := Reader{buf: new(Buffer)}
	var body Body
	body.Reset(&r, Chunked)
	var data []byte
	for d.err == nil && !body.Done() {
		var piece []byte
		piece, d.err = body.Next()
		data = append(data, piece...)
		switch {
		case len(piece) > 0 || d.err != nil || body.Done():
		case len(input) == 0:
			d.err = body.Advance(0, io.EOF)
		default:
			n := min(step, len(input))
			r.buf.B, input = append(r.makeRoom(), input[:n]...), input[n:]
		}
	}
	if d.err != nil {
		return decoded{err: d.err}
	}
	for _, f := range body.Trailers() {
		d.trailers += string(f.Name) + "=" + string(f.Value) + ";"
	}
	d.data, d.rest = string(data), string(r.Buffered())+string(input)
	return d
}

var chunkedBodies = map[string]decoded{
	"0\r\n\r\nNEXT": {rest: "NEXT"},
	"2\r\nab\r\n00A ;x=\"y\"\r\n0\r\n\r\n45678\r\n0\r\n\r\n": {data: "ab0\r\n\r\n45678"},
	"1\r\na\r\n0\r\nSum: 1\r\nB:2\r\n\r\nNEXT":               {data: "a", trailers: "Sum=1;B=2;", rest: "NEXT"},

	"1\r\na\r\n":                                     {err: io.ErrUnexpectedEOF},
	"0\r\nSum: 1\r\n":                                {err: io.ErrUnexpectedEOF},
	"1\na\r\n0\r\n\r\n":                              {err: errChunk},
	"1;x\ny\r\na\r\n0\r\n\r\n":                       {err: errChunk},
	"1;x\ry\r\na\r\n0\r\n\r\n":                       {err: errChunk},
	"1\r\nab\r\n0\r\n\r\n":                           {err: errChunk},
	"-1\r\n":                                         {err: errChunk},
	"0x1\r\na\r\n0\r\n\r\n":                          {err: errChunk},
	"10000000000000001\r\na\r\n":                     {err: errChunk},
	"0\r\nA: b\n\r\n":                                {err: errLineEnd},
	"0\r\nGET / HTTP/1.1\r\n\r\n":                    {err: errFieldName},
	"1;" + strings.Repeat("x", maxChunkLine):         {err: errChunk},
	"0\r\nA:" + strings.Repeat("x", maxTrailerBytes): {err: ErrTooLarge},
}

func TestBody_Chunked(t *testing.T) {
	for input, want := range chunkedBodies {
		for _, step := range []int{1, 3, len(input)} {
			if got := decodeChunked([]byte(input), step); got != want {
				t.Errorf("%.40q in steps of %d: got %+v, want %+v", input, step, got, want)
			}
		}
	}
}

func TestBody_EndOfStream(t *testing.T) {
	for length, want := range map[int64]error{5: io.ErrUnexpectedEOF, UntilClose: nil} {
		var body Body
		body.Reset(new(Reader), length)
		if err := body.Advance(4, io.EOF); !errors.Is(err, want) || body.Done() != (want == nil) {
			t.Errorf("length %d: error %v and Done %v, want error %v", length, err, body.Done(), want)
		}
	}
}

// The outcome must not depend on how the bytes arrive, and where net/http takes
// the same input, it must find the same data.
func FuzzChunked(f *testing.F) {
	for input := range chunkedBodies {
		if len(input) < 100 {
			f.Add([]byte(input), uint8(0))
		}
	}
	f.Fuzz(func(t *testing.T, input []byte, step uint8) {
		whole, pieces := decodeChunked(input, len(input)), decodeChunked(input, int(step)+1)
		if whole != pieces {
			t.Fatalf("at once: %+v; in steps: %+v", whole, pieces)
		}
		theirs, err := io.ReadAll(httputil.NewChunkedReader(bytes.NewReader(input)))
		if whole.err == nil && err == nil && whole.data != string(theirs) {
			t.Fatalf("we read %q, net/http %q", whole.data, theirs)
		}
	})
}
