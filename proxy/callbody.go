package proxy

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"kwise/proxy/internal/http1"
)

// callBody is a streamed request body, as net/http reads it. The upload starts
// with the first Read, so that a failure to connect leaves the body untouched.
type callBody struct {
	start   func()
	once    sync.Once
	started atomic.Bool
	r       *io.PipeReader
	w       *io.PipeWriter
	trailer http.Header
}

func newCallBody(x *exchange, req *http.Request) *callBody {
	b := new(callBody)
	b.r, b.w = io.Pipe()
	upload := x.newUpload()
	b.start = func() {
		b.started.Store(true)
		go upload.run(x, b)
	}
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

// stop ends the upload, or keeps it from starting.
func (b *callBody) stop(x *exchange) {
	if b == nil {
		return
	}
	b.once.Do(func() {})
	_ = b.Close()
	if b.begun() {
		x.upload.join(x)
	}
}

func (b *callBody) Read(p []byte) (int, error) {
	b.once.Do(b.start)
	return b.r.Read(p)
}

func (b *callBody) Close() error { return b.r.Close() }

// Send implements sink.
func (b *callBody) Send(piece []byte) error {
	_, err := b.w.Write(piece)
	return err
}

// Flush implements sink.
func (b *callBody) Flush() error { return nil }

// End implements sink.
func (b *callBody) End(trailers []http1.Field) error {
	addFields(b.trailer, slices.DeleteFunc(trailers, func(f http1.Field) bool {
		_, announced := b.trailer[http.CanonicalHeaderKey(string(f.Name))]
		return !announced
	}))
	return b.w.Close()
}
