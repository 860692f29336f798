//go:build !portable

package http2

import (
	"bytes"
	"io"
	"testing"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
)

// download answers with a body that the kernel can just take, and that ends in "tail".
type download struct{ stream Stream }

func (d *download) Cancel(error) {}

func (d *download) Start() {
	go func() {
		defer d.stream.Close()
		d.stream.conn.Shutdown()
		d.stream.Respond(&http1.Response{Status: 200, Implied: true})
		_, _, _ = d.stream.Send(make([]byte, 124<<10)), d.stream.Send([]byte("tail")), d.stream.End(nil)
	}()
}

func TestServer_ShutdownWaitsForWhatTheKernelHasYetToSend(t *testing.T) {
	r := newRig(t, listen(t))
	if err := r.far.SetReadBuffer(32 << 10); err != nil {
		t.Fatal(err)
	}
	conn := Serve(r.near, r.options, func() (*Stream, Handler) {
		d := new(download)
		return &d.stream, d
	})
	s := newScript(h2.Setting{ID: h2.SettingInitialWindowSize, Val: 1 << 20})
	_ = s.WriteWindowUpdate(0, 1<<20)
	r.send(t, append([]byte(h2.ClientPreface), s.head(1, true, ":method=GET", ":scheme=http", ":path=/").Bytes()...))
	await(t, conn, "the last write", func() bool {
		if conn.shut {
			conn.phaseSince = conn.phaseSince.Add(-lastWords)
		}
		return conn.shut
	})
	conn.tick()

	s.Reset()
	_ = s.WriteWindowUpdate(0, 1<<10) // as a client does while it reads
	r.send(t, s.Bytes())
	if output, err := io.ReadAll(r.far); err != nil || !bytes.Contains(output, []byte("tail")) {
		t.Errorf("got %d bytes, and then %v", len(output), err)
	}
}
