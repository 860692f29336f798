//go:build !portable

package sock

import (
	"errors"
	"io"
	"testing"

	"golang.org/x/sys/unix"
)

// The receiver reads only when told of progress, as a slow one seems to.
func TestSplice_ReportsProgressWithinOnePipe(t *testing.T) {
	src, sender := pair(t)
	dst, receiver := pair(t)
	if err := unix.SetsockoptInt(dst.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 4096); err != nil {
		t.Fatal(err)
	}
	const size = 4 << 20
	go func() { _, _ = sender.Write(make([]byte, size)) }()

	reports := 0
	for left := int64(size); left > 0; {
		n, readErr, writeErr := Splice(dst, src, left, func() {
			if reports++; reports == 1 {
				go func() { _, _ = io.Copy(io.Discard, receiver) }()
			}
		})
		if err := errors.Join(readErr, writeErr); err != nil {
			t.Fatalf("after %d reports of progress: %v", reports, err)
		}
		if left -= int64(n); reports > 0 {
			return
		}
	}
	t.Error("4 MiB went to a receiver that read nothing, with no wait")
}
