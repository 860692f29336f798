package upstream

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
)

// callBody is a streamed request body, as net/http reads it. The upload starts
// with the first Read, so that a failure to connect leaves the body untouched.
type callBody struct {
	wanted  chan struct{} // closed by the first Read
	once    sync.Once
	started atomic.Bool
	r       *io.PipeReader
	w       *io.PipeWriter
	trailer http.Header
}

func newCallBody(req *http.Request) *callBody {
	b := &callBody{wanted: make(chan struct{})}
	b.r, b.w = io.Pipe()
	// net/http sends trailers only if it has their names beforehand.
	req.Trailer = http.Header{}
	for _, list := range req.Header.Values("Trailer") {
		for name := range strings.SplitSeq(list, ",") {
			if f := http1.NewField(strings.TrimSpace(name), ""); f.Kind == http1.Other && http1.IsToken(f.Name) {
				req.Trailer[http.CanonicalHeaderKey(string(f.Name))] = nil
			}
		}
	}
	req.Header.Del("Trailer")
	b.trailer = req.Trailer
	return b
}

func (b *callBody) begun() bool { return b != nil && b.started.Load() }

func (b *callBody) Read(p []byte) (int, error) {
	b.once.Do(func() {
		b.started.Store(true)
		close(b.wanted)
	})
	return b.r.Read(p)
}

func (b *callBody) Close() error { return b.r.Close() }

// Send implements http1.Sink.
func (b *callBody) Send(piece []byte) error {
	_, err := b.w.Write(piece)
	return err
}

// Flush implements http1.Sink.
func (b *callBody) Flush() error { return nil }

// End implements http1.Sink.
func (b *callBody) End(trailers []http1.Field) error {
	http2.AddFields(b.trailer, slices.DeleteFunc(trailers, func(f http1.Field) bool {
		_, announced := b.trailer[http.CanonicalHeaderKey(string(f.Name))]
		return !announced
	}))
	return b.w.Close()
}
