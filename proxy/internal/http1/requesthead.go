package http1

import (
	"bytes"
	"errors"
)

// Faults in a request line.
var (
	ErrLongTarget  = errors.New("request target too long")
	ErrVersion     = errors.New("only HTTP/1.0 and HTTP/1.1 are spoken here")
	errRequestLine = errors.New("invalid request line")
)

var (
	errHosts       = errors.New("missing or repeated Host")
	errBothLengths = errors.New("both Content-Length and Transfer-Encoding")
	errOldChunked  = errors.New("an HTTP/1.0 request with Transfer-Encoding")
)

// RequestHead is a complete head, cut after its request line.
type RequestHead struct {
	Line, Fields []byte
	ends         lineEnds
}

// CutRequestHead takes what Reader.PeekHead returns. Lines may end in LF alone
// (RFC 9112, 2.2) if all of them do. In a mixture, a proxy before this one may
// have taken a bare LF for a part of a value, and so missed a field.
func CutRequestHead(head []byte) RequestHead {
	line, fields, crlf := cutLine(head)
	if crlf {
		return RequestHead{line, fields, onlyCRLF}
	}
	return RequestHead{line, fields, onlyLF}
}

// Oversized says what is wrong with a head that does not end within start: its
// target, if that takes most of the room (RFC 9112, 3), or else its fields.
func Oversized(start []byte) error {
	if line, rest, _ := cutLine(start); len(line) > len(rest) {
		return ErrLongTarget
	}
	return ErrTooLarge
}

// SplitRequestLine takes any run of spaces and tabs for a separator (RFC 9112, 3).
func SplitRequestLine(line []byte) (method, target, version []byte, err error) {
	method, line = nextWord(line)
	target, line = nextWord(line)
	if version, line = nextWord(line); len(method) == 0 || len(version) == 0 || len(line) > 0 {
		return nil, nil, nil, errRequestLine
	}
	return method, target, version, nil
}

func nextWord(b []byte) (word, rest []byte) {
	if i := bytes.IndexAny(b, " \t"); i >= 0 {
		return b[:i], TrimSpace(b[i:])
	}
	return b, nil
}

func isVersion(b []byte) bool {
	return len(b) == len(Version11) && string(b[:5]) == "HTTP/" && b[5]-'0' <= 9 && b[6] == '.' && b[7]-'0' <= 9
}

// Parse fills in r's protocol, fields, host and length, which point into h. Close
// then says whether the client will close, whatever its version.
func (h RequestHead) Parse(r *Request, version []byte) (f Framing, err error) {
	switch {
	case !isVersion(version):
		return f, errRequestLine
	case version[5] != '1':
		return f, ErrVersion
	case version[7] == '0':
		r.Protocol = Version10
	default:
		r.Protocol = Version11 // RFC 9110, 2.5: a later minor version is read as ours
	}
	if r.Fields, err = parseFields(r.Fields[:0], h.Fields, h.ends); err != nil {
		return f, err
	}
	hosts := 0
	for i := range r.Fields {
		if r.Fields[i].Kind == Host {
			r.Host = r.Fields[i].Value
			hosts++
		}
	}
	old := version[7] == '0'
	f, seen, err := readFraming(r.Fields)
	switch {
	case err != nil:
		return f, err
	case hosts > 1 || len(r.Host) == 0 && !old:
		return f, errHosts
	case seen.lengths > 1:
		return f, errLength
	case seen.codings > 0 && f.Length != Chunked:
		return f, errCoding
	case seen.codings > 0 && seen.lengths > 0:
		return f, errBothLengths
	case seen.codings > 0 && old:
		return f, errOldChunked
	}
	r.Length, f.Close = f.Length, f.Close || old && !f.KeepAlive
	return f, nil
}
