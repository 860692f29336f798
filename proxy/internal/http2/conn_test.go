package http2

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/internal/testkit"
	"kwise/proxy/internal/http1"
)

// send writes a peer's frames.
func (r *rig) send(t *testing.T, frames []byte) {
	t.Helper()
	if _, err := r.far.Write(frames); err != nil {
		t.Fatal(err)
	}
}

// connect returns a client that has been greeted.
func connect(t *testing.T) (*rig, *Conn) {
	r := newRig(t, listen(t))
	r.send(t, newScript().Bytes())
	conn, err := Connect(t.Context(), r.near, r.options)
	if err != nil {
		t.Fatal(err)
	}
	return r, conn
}

// await waits for a condition on what c.mu guards.
func await(t *testing.T, c *Conn, what string, done func() bool) {
	t.Helper()
	testkit.Eventually(t, what, func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return done()
	})
}

// delayWrites keeps all output waiting until the test calls flush.
func delayWrites(t *testing.T, c *Conn) {
	await(t, c, "the last write", func() bool {
		was := c.flushing
		c.flushing = true
		return !was
	})
}

func post(fields ...http1.Field) *http1.Request {
	return &http1.Request{Method: []byte("POST"), Target: []byte("/pay"), Fields: fields}
}

func open(t *testing.T, c *Conn) *Stream {
	s := new(Stream)
	if !c.Open(s, post(), []byte("h")) {
		t.Fatal("the connection takes no stream")
	}
	return s
}

func TestClient_RequestThatLeavesBeforeOurGoAwayIsNotRefused(t *testing.T) {
	r, conn := connect(t)
	delayWrites(t, conn)
	s := open(t, conn)
	defer s.Close()
	r.send(t, newScript().data(2, true, "for no stream").Bytes())
	err := s.Response(new(http1.Response))
	conn.flush()

	var output bytes.Buffer
	_, _ = output.ReadFrom(r.far)
	if sent := strings.Contains(output.String(), "/pay"); err == nil || sent == errors.Is(err, ErrRefused) {
		t.Errorf("sent is %v, and the error is: %v", sent, err)
	}
}

func TestClient_HeadsDoNotPileUpBehindAWrite(t *testing.T) {
	_, conn := connect(t)
	delayWrites(t, conn)
	large := post(http1.NewField("X-Pad", strings.Repeat("x", 32<<10)))
	for range 100 {
		s := new(Stream)
		if !conn.Open(s, large, []byte("h")) {
			return
		}
		s.Close()
	}
	t.Error("the connection took 3 MiB of cancelled requests")
}

// A gRPC server may have filled the window with short messages when a call is cancelled.
func TestClient_DataThatCrossesAResetIsFreeUpToTheWindow(t *testing.T) {
	const message = "sixteen bytes..."
	r, conn := connect(t)
	open(t, conn).Close()
	other, last := open(t, conn), open(t, conn)
	defer other.Close()
	defer last.Close()
	window := func() *script {
		s := newScript()
		for range defaultWindow / len(message) {
			_ = s.WriteData(1, false, []byte(message))
		}
		return s
	}

	r.send(t, window().head(3, true, ":status=200").Bytes())
	if err := other.Response(new(http1.Response)); err != nil {
		t.Fatalf("another stream failed: %v", err)
	}
	r.send(t, window().head(5, true, ":status=200").Bytes())
	if err := last.Response(new(http1.Response)); !errors.As(err, new(violation)) {
		t.Errorf("beyond the window, got %v", err)
	}
}

func TestServer_HeadThatStopsInItsFirstFrameIsTimed(t *testing.T) {
	r := newRig(t, listen(t))
	conn := Serve(r.near, r.options, func() (*Stream, Handler) { panic("no head is complete") })
	s := newScript()
	_ = s.WriteHeaders(h2.HeadersFrameParam{StreamID: 1, BlockFragment: make([]byte, 100), EndHeaders: true})
	conn.mu.Lock()
	conn.options.IdleTimeout = time.Hour
	conn.mu.Unlock()
	r.send(t, append([]byte(h2.ClientPreface), s.Bytes()[:s.Len()-1]...))
	await(t, conn, "a deadline for the head", func() bool {
		when, _ := conn.due()
		return conn.settled && time.Until(when) <= patience
	})
}

func TestServer_TrailersOfADeclaredEmptyBodyAreKept(t *testing.T) {
	r := serve(t)
	s := r.open(1, "content-length=0")
	r.write(func(s *script) { s.head(1, true, "x-sum=1") })
	var request http1.Request
	if err := s.Request(&request); err != nil || request.Stream == nil || len(request.Stream.Trailers()) != 1 {
		t.Errorf("got no trailers, and the error %v", err)
	}
}

// outwait moves the clock of a server's silence past its next deadline.
func outwait(c *Conn) {
	c.mu.Lock()
	for _, since := range []*time.Time{&c.awaiting, &c.asked} {
		if !since.IsZero() {
			*since = since.Add(-time.Hour)
		}
	}
	c.mu.Unlock()
	c.tick()
}

func TestClient_ServerThatOnlyStopsReadingIsLeftToTheRequestsTimeouts(t *testing.T) {
	r, conn := connect(t)
	s := open(t, conn)
	for range 5 {
		outwait(conn)
	}
	if s.Orphaned() {
		t.Fatal("the connection was closed under its request")
	}
	s.Close()
	outwait(conn)
	<-r.closed
}
