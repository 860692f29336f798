package http1

import (
	"bytes"
	"errors"
	"net/http"
)

// Lengths of bodies whose size is not declared.
const (
	Chunked    = -1
	UntilClose = -2
)

// maxComparisons bounds the product of a head's fields and its Connection options,
// since each option is compared with every field.
const maxComparisons = 32 * MaxFields

var (
	errLength     = errors.New("invalid or repeated Content-Length")
	errCoding     = errors.New("a transfer coding other than chunked")
	errOptions    = errors.New("too many Connection options")
	errStatusLine = errors.New("invalid status line")
)

// TooLarge reports whether err is about the size of a head.
func TooLarge(err error) bool {
	return errors.Is(err, ErrLongTarget) || errors.Is(err, ErrTooLarge) || errors.Is(err, ErrTooManyFields)
}

// Framing is what a head's fields say about its body and its connection.
type Framing struct {
	// Length is the Content-Length, Chunked, or with neither UntilClose.
	Length int64

	Close, KeepAlive, Upgrade bool // Connection options
}

// declared counts a head's framing fields, with each length of a list as one.
type declared struct{ lengths, codings int }

// readFraming checks a head's framing fields (RFC 9112, 6), and gives the kind
// Hop to the ordinary fields that Connection names. Chunks outrank a length; the
// caller decides whether a head may have both.
func readFraming(fields []Field) (f Framing, seen declared, err error) {
	f.Length = UntilClose
	chunked, comparisons := false, 0
	for i := range fields {
		var item []byte
		switch value := fields[i].Value; fields[i].Kind {
		case ContentLength:
			for more := true; more; more = value != nil {
				item, value = NextItem(value, ',')
				n, ok := parseLength(item)
				if seen.lengths++; !ok || seen.lengths > 1 && n != f.Length {
					return f, seen, errLength
				}
				f.Length = n
			}
		case TransferEncoding:
			chunked = EqualLower(value, "chunked")
			if seen.codings++; seen.codings > 1 || !chunked && len(value) > 0 {
				return f, seen, errCoding
			}
		case Connection:
			for len(value) > 0 {
				if comparisons += len(fields); comparisons > maxComparisons {
					return f, seen, errOptions
				}
				item, value = NextItem(value, ',')
				f.note(item, fields)
			}
		}
	}
	if chunked {
		f.Length = Chunked
	}
	return f, seen, nil
}

// DeclaredLength returns the Content-Length among fields, or Unknown.
func DeclaredLength(fields []Field) (int64, error) {
	f, _, err := readFraming(fields)
	return max(f.Length, Unknown), err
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
		if c-'0' > 9 || n >= 1e17 {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	return n, len(digits) > 0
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
// connection must end with this response, whatever its version. Lines may end in
// a bare LF (RFC 9112, 2.2), as some embedded servers' do.
func (r *Response) Parse(head []byte) error {
	line, block, _ := cutLine(head)
	version, err := r.parseStatusLine(line)
	if err != nil {
		return err
	}
	if r.Fields, err = parseFields(r.Fields[:0], block, eitherEnd); err != nil {
		return err
	}
	var seen declared
	r.Framing, seen, err = readFraming(r.Fields)

	// A sender that frames its message in a doubtful way may disagree on where
	// it ends, so nothing more is read from it (RFC 9112, 6.1 and 6.3).
	http11 := version[5] == '1' && version[7] != '0'
	doubtful := seen.codings > 0 && (seen.lengths > 0 || !http11 || r.Length != Chunked)
	r.Close = r.Close || doubtful || !http11 && !r.KeepAlive
	return err
}

// Frame returns the length of the body that follows a final response to a request, and
// whether it can have one. It corrects Length and Close where the fields mislead.
func (r *Response) Frame(to *Request) (length int64, hasBody bool) {
	// RFC 9112, 6.3: these have no body, whatever their fields declare.
	if !to.IsHead() && r.Status != http.StatusNoContent && r.Status != http.StatusNotModified {
		return r.Length, true
	}
	if r.Status == http.StatusNoContent {
		// A backend that declares a body here may well send it.
		r.Close = r.Close || r.Length > 0 || r.Length == Chunked
	}
	if r.Status == http.StatusNoContent || r.Implied {
		r.Length = Unknown
	}
	return 0, false
}

func (r *Response) parseStatusLine(line []byte) (version []byte, err error) {
	n := len(Version11)
	if len(line) <= n || !isVersion(line[:n]) || !isSpace(line[n]) {
		return nil, errStatusLine
	}
	version, line = line[:n], line[n:]
	for len(line) > 0 && isSpace(line[0]) {
		line = line[1:]
	}
	if len(line) < 3 || len(line) > 3 && !isSpace(line[3]) {
		return nil, errStatusLine
	}
	status, ok := parseLength(line[:3])
	r.Status, r.Reason, r.Implied = int(status), line[min(len(line), 4):], false
	if !IsText(r.Reason) {
		// Some would take a CR for the end of the line. Nothing else in a phrase matters.
		ok, r.Reason = ok && bytes.IndexByte(r.Reason, '\r') < 0, nil
	}
	if !ok || status < 100 {
		return nil, errStatusLine
	}
	return version, nil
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
