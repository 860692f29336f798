package loadtest

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"

	"github.com/valyala/fasthttp"
)

const (
	// maxHeadBytes bounds a response head, and is the size of a read.
	maxHeadBytes = 32 << 10
	// maxInterim bounds the 1xx responses before a final one.
	maxInterim = 16
)

var errMalformed = errors.New("the reply is not well-formed HTTP/1.1, or its head is over 32 KiB")

// responseReader reads responses and throws their bodies away.
type responseReader struct {
	r      *bufio.Reader
	header fasthttp.ResponseHeader // of the last response
}

// read consumes one final response. It returns the size of the body, and
// whether the connection can carry another request.
func (rr *responseReader) read(toHEAD bool) (size int64, reusable bool, err error) {
	status, err := rr.readHead()
	if err != nil {
		return 0, false, err
	}
	// The cases are those of RFC 9112, section 6.3.
	switch length := rr.header.ContentLength(); {
	case status == http.StatusSwitchingProtocols:
		return 0, false, nil
	case toHEAD || status == http.StatusNoContent || status == http.StatusNotModified:
	case length >= 0:
		_, err = rr.r.Discard(length)
		size = int64(length)
	case length == -1:
		size, err = rr.skipChunks()
	default:
		size, err = io.Copy(io.Discard, rr.r)
		return size, false, err
	}
	// Stray bytes would be taken for the next request's response.
	return size, err == nil && !rr.header.ConnectionClose() && rr.r.Buffered() == 0, err
}

func (rr *responseReader) readHead() (status int, err error) {
	for range maxInterim {
		if err := rr.header.Read(rr.r); err != nil {
			if _, failed := errors.AsType[net.Error](err); failed || isTimeout(err) || errors.Is(err, io.EOF) {
				return 0, err
			}
			return 0, errMalformed
		}
		if status = rr.header.StatusCode(); status >= http.StatusOK || status == http.StatusSwitchingProtocols {
			return status, nil
		}
	}
	return 0, errMalformed
}

func (rr *responseReader) skipChunks() (total int64, err error) {
	for {
		line, err := rr.line()
		if err != nil {
			return total, err
		}
		digits, _, _ := bytes.Cut(line, []byte(";"))
		size, err := strconv.ParseUint(string(bytes.TrimRight(digits, " \t")), 16, 31)
		if err != nil {
			return total, errMalformed
		}
		if size == 0 {
			return total, rr.skipTrailers()
		}
		if _, err := rr.r.Discard(int(size)); err != nil {
			return total, err
		}
		total += int64(size)
		if line, err = rr.line(); err != nil {
			return total, err
		} else if len(line) > 0 {
			return total, errMalformed
		}
	}
}

func (rr *responseReader) skipTrailers() error {
	for {
		if line, err := rr.line(); err != nil || len(line) == 0 {
			return err
		}
	}
}

func (rr *responseReader) line() ([]byte, error) {
	line, err := rr.r.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return nil, errMalformed
	}
	return bytes.TrimRight(line, "\r\n"), err
}

func isTimeout(err error) bool {
	var t interface{ Timeout() bool }
	return errors.As(err, &t) && t.Timeout()
}
