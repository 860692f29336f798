package http1

import (
	"bufio"
	"bytes"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"testing"
)

var responseHeads = map[string]struct {
	head string
	want Framing
	err  error
}{
	"length":             {head: "HTTP/1.1 200 OK\r\nContent-Length: 12\r\n\r\n", want: Framing{Length: 12}},
	"same length twice":  {head: "HTTP/1.1 200 OK\r\nContent-Length: 1\r\ncontent-length: 1\r\n\r\n", want: Framing{Length: 1}},
	"chunked":            {head: "HTTP/1.1 200 OK\r\nTRANSFER-ENCODING:\tChunked \r\n\r\n", want: Framing{Length: Chunked}},
	"no reason, bare LF": {head: "HTTP/1.1 200\nA: b\n\n", want: Framing{Length: UntilClose}},
	"1.0 closes":         {head: "HTTP/1.0 200 OK\r\n\r\n", want: Framing{Length: UntilClose, Close: true}},
	"1.0 kept alive":     {head: "HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\n\r\n", want: Framing{Length: UntilClose, KeepAlive: true}},
	"both framings":      {head: "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", want: Framing{Length: Chunked, Close: true}},
	"1.0 chunked":        {head: "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", want: Framing{Length: Chunked, Close: true}},
	"options":            {head: "HTTP/1.1 101 x\r\nConnection: a,,upgrade\r\nConnection: close\r\n\r\n", want: Framing{Length: UntilClose, Close: true, Upgrade: true}},

	"two lengths":      {head: "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n", err: errLength},
	"signed length":    {head: "HTTP/1.1 200 OK\r\nContent-Length: +1\r\n\r\n", err: errLength},
	"empty length":     {head: "HTTP/1.1 200 OK\r\nContent-Length:\r\n\r\n", err: errLength},
	"huge length":      {head: "HTTP/1.1 200 OK\r\nContent-Length: 18446744073709551617\r\n\r\n", err: errLength},
	"other coding":     {head: "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n", err: errCoding},
	"folded":           {head: "HTTP/1.1 200 OK\r\nA: b\r\n c\r\n\r\n", err: errFolded},
	"space in name":    {head: "HTTP/1.1 200 OK\r\nA : b\r\n\r\n", err: errFieldName},
	"bare CR":          {head: "HTTP/1.1 200 OK\r\nA: b\rC: d\r\n\r\n", err: errFieldValue},
	"status 000":       {head: "HTTP/1.1 000 OK\r\n\r\n", err: errStatusLine},
	"four digits":      {head: "HTTP/1.1 2000\r\n\r\n", err: errStatusLine},
	"another protocol": {head: "SSH-2.0-OpenSSH\r\n\r\n", err: errStatusLine},
	"many options":     {head: "HTTP/1.1 200 OK\r\nConnection: " + strings.Repeat("a,", maxComparisons+1) + "\r\n\r\n", err: errOptions},
	"many fields":      {head: "HTTP/1.1 200 OK\r\n" + strings.Repeat("a:\r\n", MaxFields+1) + "\r\n", err: ErrTooManyFields},
}

func TestResponse_Parse(t *testing.T) {
	for name, tc := range responseHeads {
		var r Response
		if err := r.Parse([]byte(tc.head)); !errors.Is(err, tc.err) || err == nil && r.Framing != tc.want {
			t.Errorf("%s: got %+v, %v; want %+v, %v", name, r.Framing, err, tc.want, tc.err)
		}
	}
}

func TestIsText_FindsEveryControlCharacterAtEveryPlace(t *testing.T) {
	for _, filler := range []byte{' ', '~', 0x80, 0xff, '\t'} {
		for c := range 256 {
			for at := range 19 {
				text := bytes.Repeat([]byte{filler}, 19)
				text[at] = byte(c)
				if want := c == '\t' || c >= ' ' && c != 0x7f; IsText(text) != want {
					t.Fatalf("IsText(%q) is not %t", text, want)
				}
			}
		}
	}
}

// An accepted request must end at the same byte for another parser, both as it
// came and as it is written anew.
func FuzzRequestHead(f *testing.F) {
	for _, head := range []string{
		"POST / HTTP/1.1\nHost: a\nContent-Length: 02\n\n", "GET  /\tHTTP/1.0 \r\nConnection: keep-alive\r\n\r\n",
		"PUT /a HTTP/1.2\r\nHost: a\r\nX: \x01\r\nTransfer-Encoding: chunked\r\n\r\n", "GET / HTTP/1.1\r\nHost: a\nX: 1\r\n\r\n",
	} {
		f.Add([]byte(head))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		var r Request
		head := CutRequestHead(input[:headEnd(input, 0)])
		_, _, version, err := SplitRequestLine(head.Line)
		if err != nil {
			return
		}
		if _, err := head.Parse(&r, version); err != nil {
			return
		}
		var w Writer
		defer w.Discard()
		w.RequestLine([]byte("POST"), []byte("/"))
		for _, field := range r.Fields {
			if !harmless(field.Value) {
				t.Fatalf("the value %q was accepted", field.Value)
			}
			if !field.Kind.PerHop() {
				w.Fields([]Field{field})
			}
		}
		w.EndHead(r.Length)
		for _, text := range []string{"POST / " + r.Protocol + "\r\n" + string(head.Fields), string(w.buf.B)} {
			// net/http refuses control characters, and interprets Trailer.
			text = regexp.MustCompile(`[\x01-\x08\x0b\x0c\x0e-\x1f\x7f]|(?i:trailer)`).ReplaceAllString(text, "x")
			rest := bufio.NewReader(strings.NewReader(text))
			theirs, err := http.ReadRequest(rest)
			if err != nil || rest.Buffered() > 0 {
				t.Fatalf("net/http reads %q with %d bytes left over, and error %v", text, rest.Buffered(), err)
			}
			if want := r.Length; theirs.ContentLength != want && (want != UntilClose || theirs.ContentLength != 0) {
				t.Fatalf("net/http frames %q as %d, and we as %d", text, theirs.ContentLength, want)
			}
		}
	})
}

func TestKindOf(t *testing.T) {
	for name, want := range map[string]Kind{
		"content-LENGTH": ContentLength, "Content_Length": Other, "X-Forwarded-For": ForwardedFor,
		"X_Forwarded_For": Forwarded, "X-Forwarded-Client-Cert": Forwarded, "x_real-IP": Forwarded,
		"X-Real-IP-Note": Other, "X-Forwarded": Other, "Keep-Alive": Hop,
	} {
		if got := kindOf([]byte(name)); got != want {
			t.Errorf("kindOf(%q) = %d, want %d", name, got, want)
		}
	}
}

// What is written from an accepted head must mean the same to another parser.
func FuzzResponse(f *testing.F) {
	for _, tc := range responseHeads {
		f.Add([]byte(tc.head))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		end := headEnd(input, 0)
		for cut := range min(end, 200) {
			if headEnd(input[:cut], 0) != 0 || headEnd(input, cut) != end {
				t.Fatalf("a pause after %d bytes moves the end of the head from %d", cut, end)
			}
		}
		var r Response
		if r.Parse(input[:end]) != nil {
			return
		}
		var w Writer
		w.StatusLine(http.StatusOK, r.Reason)
		want := http.Header{}
		for _, field := range r.Fields {
			// net/http interprets two of these, and refuses control characters.
			if !field.Kind.PerHop() && field.Kind != Trailer && !field.Is("pragma") && IsText(field.Value) {
				w.Fields([]Field{field})
				want.Add(string(field.Name), string(field.Value))
			}
		}
		w.EndHead(r.Length)
		defer w.Discard()

		rest := bufio.NewReader(bytes.NewReader(w.buf.B))
		theirs, err := http.ReadResponse(rest, nil)
		if err != nil || rest.Buffered() > 0 {
			t.Fatalf("net/http reads %q with %d bytes left over, and error %v", w.buf.B, rest.Buffered(), err)
		}
		if theirs.ContentLength != max(r.Length, -1) || (len(theirs.TransferEncoding) > 0) != (r.Length == Chunked) {
			t.Fatalf("net/http frames %q as %d %v, and we as %d", w.buf.B, theirs.ContentLength, theirs.TransferEncoding, r.Length)
		}
		theirs.Header.Del("Content-Length")
		var got, wanted strings.Builder
		_, _ = theirs.Header.Write(&got), want.Write(&wanted)
		if got.String() != wanted.String() {
			t.Fatalf("net/http reads the fields %q, want %q", got.String(), wanted.String())
		}
	})
}
