package http1

import (
	"bytes"
	"errors"
)

// Lengths of bodies whose size is not declared.
const (
	Chunked    = -1
	UntilClose = -2
)

// maxOptions bounds the fields that Connection may name, since each is
// compared with every field.
const maxOptions = 32

var (
	errBothLengths = errors.New("both Content-Length and Transfer-Encoding")
	errLength      = errors.New("invalid or repeated Content-Length")
	errCoding      = errors.New("a transfer coding other than chunked")
	errOldChunked  = errors.New("an HTTP/1.0 message with Transfer-Encoding")
	errOptions     = errors.New("more than 32 Connection options")
	errStatusLine  = errors.New("invalid status line")
)

// Framing is what a head's fields say about its body and its connection.
type Framing struct {
	// Length is the Content-Length, Chunked, or with neither UntilClose.
	Length int64

	Close, KeepAlive, Upgrade bool // Connection options
}

// ReadFraming checks a head's framing fields (RFC 9112, 6), and gives the kind
// Hop to the ordinary fields that Connection names.
func ReadFraming(fields []Field, http11 bool) (Framing, error) {
	f := Framing{Length: UntilClose}
	sized, chunked, options := false, false, 0
	for i := range fields {
		switch value := fields[i].Value; fields[i].Kind {
		case ContentLength:
			n, ok := parseLength(value)
			if !ok || sized && n != f.Length {
				return f, errLength
			}
			f.Length, sized = n, true
		case TransferEncoding:
			if chunked || !EqualLower(value, "chunked") {
				return f, errCoding
			}
			chunked = true
		case Connection:
			for len(value) > 0 {
				if options++; options > maxOptions {
					return f, errOptions
				}
				var option []byte
				option, value = NextItem(value, ',')
				f.note(option, fields)
			}
		}
	}
	switch {
	case chunked && sized:
		return f, errBothLengths
	case chunked && !http11:
		return f, errOldChunked
	case chunked:
		f.Length = Chunked
	}
	return f, nil
}

func (f *Framing) note(option []byte, fields []Field) {
	switch {
	case EqualLower(option, "keep-alive"):
		f.KeepAlive = true
	case EqualLower(option, "close"):
		f.Close = true
	case EqualLower(option, "upgrade"):
		f.Upgrade = true
	default:
		for i := range fields {
			if fields[i].Kind == Other && bytes.EqualFold(fields[i].Name, option) {
				fields[i].Kind = Hop
			}
		}
	}
}

func parseLength(digits []byte) (int64, bool) {
	var n int64
	for _, c := range digits {
		if c-'0' > 9 {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	// Eighteen digits cannot overflow.
	return n, len(digits) > 0 && len(digits) <= 18
}

// Response is a response head.
type Response struct {
	Status int
	Reason []byte
	Fields []Field
	Framing

	// Implied marks a Length that the sender did not declare: the zero of an
	// HTTP/2 response that ended with its head. Parse never sets it.
	Implied bool
}

// Parse reads head, reusing r's list of fields. Close then says whether the
// sender will close, whatever its version. Lines may end in a bare LF (RFC 9112,
// 2.2), as some embedded servers' do.
func (r *Response) Parse(head []byte) error {
	line, block, _ := cutLine(head)
	const statusEnd = len("HTTP/1.1 200")
	if len(line) < statusEnd || string(line[:7]) != "HTTP/1." || line[7]-'0' > 1 || line[8] != ' ' ||
		len(line) > statusEnd && line[statusEnd] != ' ' || !IsText(line[statusEnd:]) {
		return errStatusLine
	}
	status, ok := parseLength(line[9:statusEnd])
	if !ok || status < 100 {
		return errStatusLine
	}
	r.Status, r.Reason, r.Implied = int(status), line[min(len(line), statusEnd+1):], false

	var err error
	if r.Fields, err = parseFields(r.Fields[:0], block, true); err != nil {
		return err
	}
	http11 := line[7] == '1'
	r.Framing, err = ReadFraming(r.Fields, http11)
	r.Close = r.Close || !http11 && !r.KeepAlive
	return err
}

// CheckLineEnds refuses a request head whose first or last line ends in a bare
// LF. ParseFields does the same for the lines between.
func CheckLineEnds(head []byte) error {
	if _, _, crlf := cutLine(head); !crlf || !bytes.HasSuffix(head, []byte("\r\n\r\n")) {
		return errBareLF
	}
	return nil
}

// headEnd returns the length of the head that b starts with, or 0 if its empty
// line has not arrived. The first from bytes are known not to complete it.
func headEnd(b []byte, from int) int {
	for i := max(from-2, 0); ; {
		lf := bytes.IndexByte(b[i:], '\n')
		if lf < 0 {
			return 0
		}
		i += lf + 1
		switch rest := b[i:]; {
		case len(rest) > 1 && rest[0] == '\r' && rest[1] == '\n':
			return i + 2
		case len(rest) > 0 && rest[0] == '\n':
			return i + 1
		}
	}
}
