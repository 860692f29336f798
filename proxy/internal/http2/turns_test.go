package http2

import (
	"testing"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
)

// sendLarge answers with a piece that outlasts the test.
func sendLarge(s *Stream) {
	s.Respond(&http1.Response{Status: 200, Implied: true})
	go func() { _ = s.Send(make([]byte, 1<<20)) }()
}

func TestTurns_EveryStreamGetsItsShareOfASmallWindow(t *testing.T) {
	const streams, rounds = 50, 3
	r := serve(t, h2.Setting{ID: h2.SettingInitialWindowSize, Val: 1 << 30})
	for i := range uint32(streams) {
		sendLarge(r.open(2*i + 1))
	}
	await(t, r.conn, "all to wait", func() bool { return len(r.conn.line) == streams })
	r.write(func(*script) {})

	frames := map[uint32]int{}
	count := func(replies []h2.FrameHeader) {
		for _, f := range replies {
			frames[f.StreamID]++
		}
	}
	for range streams * rounds {
		count(r.write(func(s *script) { _ = s.WriteWindowUpdate(0, 1000) }))
	}
	count(r.write(func(*script) {}))
	for i := range uint32(streams) {
		if got := frames[2*i+1]; got != rounds {
			t.Errorf("stream %d got %d frames in %d rounds", 2*i+1, got, rounds)
		}
	}
}

func TestTurns_WaitingInLineIsProgressButAnEmptyWindowIsNot(t *testing.T) {
	r := serve(t, h2.Setting{ID: h2.SettingInitialWindowSize, Val: 0})
	first, second, paused := r.open(1), r.open(3), r.open(5)
	for _, s := range []*Stream{first, second, paused} {
		sendLarge(s)
		await(t, r.conn, "the sender to wait", func() bool { return len(s.unsent) > 0 })
	}
	r.write(func(s *script) { _, _ = s.WriteWindowUpdate(1, 1<<20), s.WriteWindowUpdate(3, 1<<20) })
	await(t, r.conn, "the connection's window to run out", func() bool { return r.conn.sendWindow == 0 })

	before := time.Now()
	r.write(func(s *script) { _ = s.WriteWindowUpdate(0, 100) }) // enough for one of them
	if first.LastTaken().Before(before) || second.LastTaken().Before(before) {
		t.Error("a stream in line has made no progress")
	}
	if !paused.LastTaken().IsZero() {
		t.Error("a stream without a window has made progress")
	}
}

func TestServer_EndOfAResponseMayWaitAsLongAsItsRequestAllows(t *testing.T) {
	r := serve(t)
	s := r.open(1)
	delayWrites(t, r.conn)
	s.Respond(&http1.Response{Status: 200, Implied: true})
	if err := s.End(nil); err != nil {
		t.Fatal(err)
	}
	s.AllowDelivery(time.Hour)
	s.Close()

	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	r.conn.drain() // as the idle timeout does
	if when, _ := r.conn.due(); r.conn.phase != lingering || time.Until(when) < time.Hour-patience {
		t.Errorf("in phase %d, the connection has %v left", r.conn.phase, time.Until(when))
	}
}
