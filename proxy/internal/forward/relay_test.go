package forward

import (
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/sock"
)

// fullSource always has its next piece, as an HTTP/2 stream does whose recipient is slow.
type fullSource struct {
	http1.Source
	pieces int
}

func (s *fullSource) Done() bool              { return s.pieces == 0 }
func (s *fullSource) Trailers() []http1.Field { return nil }

func (s *fullSource) Next() ([]byte, error) {
	if s.Done() {
		return nil, nil
	}
	s.pieces--
	return []byte("piece"), nil
}

// slowSink uses up all the time that the watchdog allows over each piece.
type slowSink struct {
	http1.Sink
	t     *testing.T
	watch *watchdog
}

func (s slowSink) End([]http1.Field) error { return nil }

func (s slowSink) Send([]byte) error {
	if s.watch.alarm.Expired() {
		s.t.Error("the piece before this one bought no time")
	}
	s.watch.alarm.Set(sock.Past)
	testkit.Eventually(s.t, "the alarm", s.watch.alarm.Expired)
	return nil
}

func TestRelay_ProgressCountsThoughTheSourceNeverRunsDry(t *testing.T) {
	watch := new(watchdog)
	watch.init(nil)
	defer watch.alarm.Stop()
	watch.allow(time.Now(), time.Hour)
	if moved, end := relay(slowSink{t: t, watch: watch}, &fullSource{pieces: 3}, new(route.Rules), watch); moved != 15 || end.failed() {
		t.Errorf("moved %d bytes, and ended with %v", moved, end)
	}
}
