package loadtest

import (
	"bufio"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

const (
	sized   = "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n"
	chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
	hints   = "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
)

var framings = []struct {
	wire     string
	toHEAD   bool
	size     int64
	reusable bool
	err      error
}{
	{sized + "abc", false, 3, true, nil},
	{sized, true, 0, true, nil},
	{sized + "abcd", false, 3, false, nil},
	{sized + "ab", false, 0, false, io.EOF},
	{hints + sized + "abc", false, 3, true, nil},
	{strings.Repeat(hints, maxInterim) + sized + "abc", false, 0, false, errMalformed},
	{"HTTP/1.1 304 Not Modified\r\nContent-Length: 3\r\n\r\n", false, 0, true, nil},
	{"HTTP/1.1 101 Switching Protocols\r\n\r\n", false, 0, false, nil},
	{"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", false, 0, false, nil},
	{"HTTP/1.1 200 OK\r\n\r\nabcde", false, 5, false, nil},
	{"HTTP/1.1 200 OK\r\nX: " + strings.Repeat("x", maxHeadBytes), false, 0, false, errMalformed},
	{chunked + "A;x=y\r\n0123456789\r\n1\r\na\r\n0\r\nTrailing: 1\r\n\r\n", false, 11, true, nil},
	{chunked + "1\r\nab\r\n0\r\n\r\n", false, 0, false, errMalformed},
	{chunked + "-1\r\n", false, 0, false, errMalformed},
	{chunked + "1\r\na\r\n0\r\n", false, 0, false, io.EOF},
}

func readResponse(r io.Reader, toHEAD bool) (size int64, reusable bool, err error) {
	rr := responseReader{r: bufio.NewReaderSize(r, maxHeadBytes)}
	return rr.read(toHEAD)
}

func TestResponseFraming(t *testing.T) {
	for _, tc := range framings {
		size, reusable, err := readResponse(strings.NewReader(tc.wire), tc.toHEAD)
		if !errors.Is(err, tc.err) || reusable != tc.reusable || err == nil && size != tc.size {
			t.Errorf("%.90q: got %d, %t, %v; want %d, %t, %v", tc.wire, size, reusable, err, tc.size, tc.reusable, tc.err)
		}
	}
}

// FuzzResponse checks that a reply reads the same however it is split up.
func FuzzResponse(f *testing.F) {
	for _, tc := range framings {
		f.Add(tc.wire[:min(len(tc.wire), 200)])
	}
	f.Fuzz(func(t *testing.T, wire string) {
		size, _, err := readResponse(strings.NewReader(wire), false)
		if err != nil {
			return
		}
		slowSize, _, err := readResponse(iotest.OneByteReader(strings.NewReader(wire)), false)
		if size > int64(len(wire)) || err == nil && slowSize != size {
			t.Fatalf("read %d bytes of body at once and %d bytewise, out of %d", size, slowSize, len(wire))
		}
	})
}
