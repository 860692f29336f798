package http2

import (
	"testing"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
)

// closeAll ends the streams that start, as their handlers would.
func (r *served) closeAll() {
	go func() {
		for {
			select {
			case s := <-r.started:
				s.Close()
			case <-r.t.Context().Done():
				return
			}
		}
	}()
}

func TestPace_ClientThatCancelsAtOnceKeepsItsConnection(t *testing.T) {
	r := serve(t)
	r.closeAll()
	id := uint32(1)
	for range 30 {
		replies := r.write(func(s *script) {
			for range 200 {
				_ = s.head(id, true, postFields...).WriteRSTStream(id, h2.ErrCodeCancel)
				id += 2
			}
		})
		for _, f := range replies {
			if f.Type == h2.FrameGoAway {
				t.Fatalf("the connection ended before stream %d", id)
			}
		}
	}
}

func TestPace_ReaderMayAcknowledgeEveryTinyFrame(t *testing.T) {
	const size = 3000
	r := serve(t, h2.Setting{ID: h2.SettingInitialWindowSize, Val: 1})
	s := r.open(1)
	s.Respond(&http1.Response{Status: 200, Implied: true})
	go func() { _ = s.Send(make([]byte, size)) }()
	out := h2.NewFramer(r.far, nil)
	for got := 0; got < size; {
		frame, err := r.in.ReadFrame()
		if err != nil {
			t.Fatalf("after %d bytes: %v", got, err)
		}
		if frame.Header().Type == h2.FrameData {
			got++
			_, _ = out.WriteWindowUpdate(0, 1), out.WriteWindowUpdate(1, 1)
		}
	}
}

func TestPace_WhileMemoryIsTightAClientEarnsItsStreams(t *testing.T) {
	r := serve(t)
	r.fill(6)
	request := func(id uint32) (refused bool) {
		for _, f := range r.write(func(s *script) { s.head(id, true, postFields...) }) {
			refused = refused || f.Type == h2.FrameRSTStream
		}
		return refused
	}
	id := uint32(1)
	for ; id < 2*minStreams; id += 2 {
		if request(id) {
			t.Fatalf("stream %d was refused", id)
		}
	}
	if !request(id) {
		t.Fatal("a client that has completed nothing got a further stream")
	}
	s := <-r.started
	s.Respond(&http1.Response{Status: 200, Implied: true})
	_ = s.End(nil)
	s.Close()
	if request(id+2) || request(id+4) || !request(id+6) {
		t.Error("a completed request did not make room for exactly two")
	}
}

// A client sends its bodies without waiting to learn whether it may.
func TestPace_DataOfARefusedStreamIsNoFlood(t *testing.T) {
	r := serve(t)
	replies := r.write(func(s *script) {
		id := uint32(1)
		for ; id < 2*maxStreams; id += 2 {
			s.head(id, false, postFields...)
		}
		for range 100 {
			s.head(id, false, postFields...)
			for range 100 {
				s.data(id, false, "a short message")
			}
			id += 2
		}
	})
	if last := replies[len(replies)-1]; last.Type != h2.FrameRSTStream {
		t.Errorf("the last reply is %v", last)
	}
}
