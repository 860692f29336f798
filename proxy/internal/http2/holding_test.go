package http2

import (
	"errors"
	"slices"
	"testing"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/internal/testkit"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
)

func (r *rig) held() int64 { return r.options.Account.Budget.Read().Used }

// Most calls that stream their response are like this, and last for hours.
func TestHolding_ShortBodyKeepsNoBuffer(t *testing.T) {
	r := serve(t)
	r.write(func(s *script) { s.head(1, false, postFields...).data(1, true, "watch") })
	var request http1.Request
	if err := (<-r.started).Request(&request); err != nil || string(request.Whole) != "watch" {
		t.Fatalf("got %q and %v", request.Whole, err)
	}
	if held := r.held(); held > requestOverhead+1<<10 {
		t.Errorf("the request counts as %d bytes", held)
	}
}

func TestHolding_BufferOfAHeadOverTheLimitCountsUntilTheEnd(t *testing.T) {
	const size = 60 << 10
	r := serve(t)
	r.write(func(s *script) {
		block := appendString(appendString([]byte{notIndexed}, []byte("a")), slices.Repeat([]byte("x"), size))
		_ = s.WriteHeaders(h2.HeadersFrameParam{StreamID: 1, EndStream: true})
		for fragment := range slices.Chunk(block, maxFrameSize) {
			_ = s.WriteContinuation(1, len(fragment) < maxFrameSize, fragment)
		}
	})
	(<-r.started).Close()
	if held := r.held(); held < size {
		t.Errorf("the idle connection counts as %d bytes", held)
	}
	r.finish(t, nil, 1<<20)
}

func TestHolding_ClientThatTakesNoRepliesIsStalled(t *testing.T) {
	r := serve(t)
	r.write(func(*script) {})
	delayWrites(t, r.conn)
	await(t, r.conn, "the lock", func() bool {
		r.conn.options.IdleTimeout = time.Hour
		for r.conn.pending() < maxBacklog {
			r.conn.sendReset(1, h2.ErrCodeRefusedStream)
		}
		return true
	})
	r.send(t, newScript().Bytes())
	testkit.Eventually(t, "the replies to count", func() bool { return r.held() > maxBacklog })

	budget := r.options.Account.Budget
	budget.SetLimit(r.held() * 8 / 7)
	go budget.Reclaim(t.Context(), func() []memory.Client { return []memory.Client{r.conn} })
	await(t, r.conn, "the connection to be ended", func() bool { return errors.Is(r.conn.err, ErrShed) })
}

func TestHolding_OutputToAServerCountsForTheUploadThatWaits(t *testing.T) {
	r, conn := connect(t)
	frames := newScript(h2.Setting{ID: h2.SettingInitialWindowSize, Val: 1 << 20})
	_ = frames.WriteWindowUpdate(0, 1<<20)
	r.send(t, frames.Bytes())
	await(t, conn, "the windows", func() bool { return conn.sendWindow > 1<<20 })
	delayWrites(t, conn)

	s, request := new(Stream), post()
	request.Whole, request.Holder = make([]byte, 2*maxPending), new(memory.Holder)
	r.options.Account = newAccount(1 << 30) // the request's alone
	request.Holder.Bind(r.options.Account)
	conn.Open(s, request, []byte("h"))
	sent := make(chan error)
	go func() { sent <- s.Send(request.Whole) }()
	await(t, conn, "the upload to wait", func() bool { return s.inLine })
	if held := r.held(); held < maxPending {
		t.Errorf("the output counts as %d bytes", held)
	}
	s.Abort(Cancel)
	if err := <-sent; err == nil {
		t.Error("the aborted upload was sent")
	}
	s.Close()
	if held := r.held(); held != 0 {
		t.Errorf("%d bytes are still counted", held)
	}
}
