package http2

import (
	"net/http"
	"slices"

	"kwise/proxy/internal/http1"
)

// maxHeads bounds the heads of one response that are kept, interim ones included.
const maxHeads = 128

const (
	errIncomplete = Malformed("a pseudo-header is missing")
	errTarget     = Malformed("invalid request target")
	errPerHop     = Malformed("a header that belongs to an HTTP/1 connection")
	errHosts      = Malformed("more than one Host")
	errStatus     = Malformed("invalid status")
	errInterim    = Malformed("too many interim responses, or one that ends the stream")
	errTrailers   = Malformed("trailers that do not end the stream")
	errEarlyData  = Malformed("DATA before the head")
)

// receiveBlock takes in a head or the trailers. With an error, the caller resets the stream.
func (s *Stream) receiveBlock(h head) error {
	if s.gotHead {
		switch {
		case h.err != nil:
			return Malformed("in the trailers: " + h.err.Error())
		case h.given != 0:
			return errPseudo
		case !h.last:
			return errTrailers
		}
		s.trailers = h.fields
		return s.receive(nil, true)
	}

	check := s.checkResponse
	if s.conn.isServer() {
		check = s.checkRequest
	}
	if h.err == nil {
		h.err = check(&h)
	}
	s.gotHead = h.status == 0 || h.status >= http.StatusOK
	if h.err == nil && s.gotHead {
		h.err = s.readLength(&h)
	}
	s.heads = append(s.heads, h)
	// A request that is only too large can be told so.
	if h.err != nil && (!s.conn.isServer() || !http1.TooLarge(h.err)) {
		return h.err
	}
	return s.receive(nil, h.last)
}

func (s *Stream) readLength(h *head) error {
	length, err := http1.DeclaredLength(h.fields)
	if err != nil {
		return Malformed(err.Error())
	}
	if h.length = length; s.bodiless {
		return nil
	}
	if s.left = h.length; h.last && s.left > 0 {
		return errWrongLength
	}
	if !h.last && h.has(http1.Trailer) {
		h.length = http1.Unknown // in HTTP/1.1 only a chunked body has room for them
	}
	return nil
}

// checkRequest follows RFC 9113, 8.2 and 8.3.1. What HTTP/1.1 forbids as well in a
// method, target or host is for the caller to refuse.
func (s *Stream) checkRequest(h *head) error {
	const needed = 1<<method | 1<<scheme | 1<<path
	target := h.pseudo[path]
	switch {
	case h.given&(1<<status) != 0:
		return errPseudo
	case string(h.pseudo[method]) == http.MethodConnect:
	case h.given&needed != needed || !http1.IsToken(h.pseudo[scheme]):
		return errIncomplete
	case len(target) == 0 || target[0] != '/' && string(target) != "*":
		return errTarget
	}

	hosts, cookies := 0, 0
	for i := range h.fields {
		switch f := &h.fields[i]; f.Kind {
		case http1.Other:
			if f.Is("cookie") {
				cookies++
			}
		case http1.Host:
			if hosts++; hosts > 1 {
				return errHosts
			}
			if h.given&(1<<authority) == 0 {
				h.pseudo[authority] = f.Value
			}
		case http1.TE:
			if !http1.EqualLower(f.Value, "trailers") {
				return errPerHop
			}
		case http1.Hop:
			if f.Is("keep-alive") || f.Is("proxy-connection") {
				return errPerHop
			}
		case http1.Connection, http1.TransferEncoding, http1.Upgrade:
			return errPerHop
		}
	}
	if cookies > 1 {
		h.fields = s.joinCookies(h.fields)
	}
	return nil
}

// joinCookies makes one field of them, in the place of the first (RFC 9113, 8.2.3).
func (s *Stream) joinCookies(fields []http1.Field) []http1.Field {
	kept, first, start := fields[:0], -1, len(s.text)
	for _, f := range fields {
		switch {
		case !f.Is("cookie"):
			kept = append(kept, f)
		case first < 0:
			first, kept, s.text = len(kept), append(kept, f), append(s.text, f.Value...)
		default:
			s.text = append(append(s.text, "; "...), f.Value...)
		}
	}
	kept[first].Value = http1.TrimSpace(slices.Clip(s.text[start:]))
	return kept
}

// checkResponse lets the fields of an HTTP/1 connection pass, as they are dropped later.
func (s *Stream) checkResponse(h *head) error {
	digits := h.pseudo[status]
	if h.given != 1<<status || len(digits) != 3 {
		return errStatus
	}
	for _, c := range digits {
		if c-'0' > 9 {
			return errStatus
		}
		h.status = 10*h.status + int(c-'0')
	}
	switch {
	case h.status < http.StatusContinue || h.status == http.StatusSwitchingProtocols:
		return errStatus
	case h.status < http.StatusOK && (h.last || len(s.heads) == maxHeads):
		return errInterim
	case h.status == http.StatusNoContent || h.status == http.StatusNotModified:
		s.bodiless = true
	}
	return nil
}
