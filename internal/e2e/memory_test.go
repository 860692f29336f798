//go:build linux

package e2e

import (
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
)

const gibibyte = 1 << 30

func largeBody() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), gibibyte) }

func digest(body io.Reader) string {
	sum := crc32.NewIEEE()
	n, err := io.Copy(sum, body)
	return fmt.Sprintf("%d bytes, CRC %08x, error %v", n, sum.Sum32(), err)
}

// memory returns a size in bytes from the kernel's status of the process.
func (k *instance) memory(field string) (bytes float64) {
	k.t.Helper()
	proc, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", k.PID()))
	must(k.t, err)
	_, rest, _ := strings.Cut(string(proc), field+":")
	_, err = fmt.Sscanf(rest, "%f kB", &bytes)
	must(k.t, err)
	return bytes * 1024
}

// BenchmarkGibibyteEachWay reports how far a 1 GiB request and a 1 GiB response
// raise the peak resident memory of a process above what it had when it had
// served nothing. It fails at 10 MB.
func BenchmarkGibibyteEachWay(b *testing.B) {
	want := digest(largeBody())
	for _, framing := range []string{"length", "chunked"} {
		b.Run(framing, func(b *testing.B) {
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("X-Received", digest(r.Body))
				if framing == "length" {
					w.Header().Set("Content-Length", strconv.Itoa(gibibyte))
				}
				_, _ = io.Copy(w, largeBody()) // the client checks what it gets
			}))
			b.Cleanup(server.Close)
			k := run(b, config([]*backend{newBackend("large", server.Listener.Addr().String())}))
			before := k.memory("VmRSS")

			b.SetBytes(2 * gibibyte)
			for b.Loop() {
				req, err := http.NewRequest(http.MethodPost, "http://"+k.proxy, largeBody())
				must(b, err)
				if framing == "length" {
					req.ContentLength = gibibyte
				}
				resp, err := server.Client().Do(req)
				must(b, err)
				up, down := resp.Header.Get("X-Received"), digest(resp.Body)
				must(b, resp.Body.Close())
				if up != want || down != want {
					b.Fatalf("the backend got %s and the client %s, want %s", up, down, want)
				}
			}

			added := (k.memory("VmHWM") - before) / 1e6
			b.ReportMetric(before/1e6, "MB-before")
			b.ReportMetric(added, "MB-added")
			if added >= 10 {
				b.Errorf("the bodies added %.1f MB, want under 10", added)
			}
		})
	}
}
