//go:build linux

package main

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// fault is what is done to one exchange on purpose.
type fault string

const (
	none fault = ""

	// By the client.
	leaveAnyTime    fault = "client leaves at any time"
	leaveInUpload   fault = "client leaves in its upload"
	leaveInDownload fault = "client leaves in its download"
	stallUpload     fault = "client stalls its upload"
	stallDownload   fault = "client stops reading"
	halfClose       fault = "client half-closes"

	// By the backend.
	dieUnanswered  fault = "backend dies before its head"
	dieInBody      fault = "backend dies in its body"
	hangUnanswered fault = "backend never answers"
	hangInBody     fault = "backend stalls in its body"
	answerAndClose fault = "backend answers early and closes"

	// By the backend, but the client must not notice.
	dieOnce    fault = "backend drops the first attempt"
	refuseOnce fault = "backend refuses the first attempt"
	busyOnce   fault = "backend answers the first attempt with 503"
	strayBytes fault = "backend appends a second response"

	// For a long while, after which the exchange must end well.
	pauseDownload fault = "download is paused"
	leaveUnread   fault = "upload is left unread"

	// gRPC servers close the whole connection over this.
	callTrailers fault = "gRPC call has request trailers"
)

func (f fault) byClient() bool { return strings.HasPrefix(string(f), "client") }

// timing is when a backend answers.
type timing string

const (
	afterBody timing = "after"
	early     timing = "early"  // all of the response comes before the request's body is read
	duplex    timing = "duplex" // half of it does
)

// framing is how a body's end is shown.
type framing string

const (
	byLength   framing = "length"
	byChunks   framing = "chunks"
	byTrailers framing = "trailers"
	byClose    framing = "close"
)

// exchange is the plan for one request, and the record of what became of it.
type exchange struct {
	id                uint64
	client            string
	pool              *pool
	method, key       string
	request, response message
	status            int
	timing            timing
	expect, hints     bool
	tunnel, last      bool // last: the backend says that it will close
	think             time.Duration

	fault fault
	at    float64         // how far into a body it strikes
	reset bool            // by a TCP reset, not a close
	held  <-chan struct{} // closed when a pause is over; nil without one

	// The client's own.
	start, end time.Time
	gotStatus  int
	gotBytes   int
	gotFrom    string  // the backend that answered
	session    session // that the request belongs to, if any
	relayed    bool    // the response was a backend's
	refused    bool    // kwise said that it would not take the request
	err        error
	alarm      alarm

	mu        sync.Mutex
	arrivals  int
	processed int    // arrivals that were not refused
	touched   string // by the fault of another exchange
}

// draft begins the plan of a faultless POST, and returns the source of its further choices.
// The plan must be entered in s.exchanges once it is complete.
func (s *soak) draft(client string, pools ...*pool) (*exchange, *rand.Rand) {
	id := s.lastID.Add(1)
	r := rand.New(rand.NewPCG(s.seed, mix(id)))
	return &exchange{
		id: id, client: client, pool: pick(r, pools...), key: "k" + strconv.Itoa(r.IntN(1+r.IntN(50))),
		method: "POST", status: http.StatusOK, timing: afterBody,
		request:  message{r.Uint64(), bodySize(r), byLength, r.IntN(12) == 0},
		response: message{r.Uint64(), bodySize(r), byLength, r.IntN(12) == 0},
		think:    pick(r, 0, 0, 0, moment(r)), at: r.Float64(), reset: r.IntN(2) == 0,
	}, r
}

// newExchange plans a request of a client that speaks HTTP/2, HTTP/1.0 (old) or HTTP/1.1.
func (s *soak) newExchange(client string, h2, old bool) *exchange {
	x, r := s.draft(client, s.httpPools...)
	x.method = pick(r, "GET", "GET", "GET", "GET", "POST", "POST", "POST", "PUT", "PUT", "HEAD")
	x.request.framing = pick(r, byLength, byLength, byChunks, byTrailers)
	x.response.framing = pick(r, byLength, byLength, byLength, byLength, byChunks, byChunks, byTrailers, byClose)
	x.status = pick(r, 200, 200, 200, 200, 200, 200, 201, 204, 304, 404)
	x.hints, x.last, x.tunnel = r.IntN(20) == 0, r.IntN(40) == 0, !h2 && !old && r.IntN(25) == 0
	switch {
	case x.tunnel:
		x.method, x.status, x.hints, x.last = "GET", http.StatusSwitchingProtocols, false, false
		x.request.framing, x.response.framing = byClose, byClose
	case x.method == "GET" || x.method == "HEAD":
		x.request.size, x.request.framing = 0, byLength
	case old:
		x.request.framing = byLength
	case x.request.size > 0:
		x.timing = pick(r, afterBody, afterBody, afterBody, afterBody, afterBody, afterBody, early, duplex)
		x.expect = x.timing != duplex && r.IntN(8) == 0
		x.hints = x.hints && (!x.expect || !x.pool.h2) // after them, the library's server sends no 100
	}
	if x.timing == early && x.fragile() {
		x.request.framing = byChunks
	}
	if x.timing == duplex {
		x.status = http.StatusOK // clients give up an upload at an error
	}
	if x.bodiless() {
		x.response.size, x.response.framing = 0, byLength
	}
	if x.response.framing == byClose && x.pool.h2 && !x.tunnel {
		x.response.framing = byChunks
	}
	if r.IntN(5) == 0 {
		x.fault = pick(r, leaveAnyTime, leaveAnyTime, leaveInUpload, leaveInDownload, halfClose, dieUnanswered, dieInBody, dieInBody,
			answerAndClose, dieOnce, refuseOnce, refuseOnce, busyOnce, busyOnce, strayBytes)
	} else if r.IntN(150) == 0 {
		x.fault = pick(r, stallUpload, stallDownload, hangUnanswered, hangInBody)
	}
	if !x.admitsFault(h2) {
		x.fault = none
	}
	if x.fault == dieInBody && x.timing != afterBody && !x.pool.h2 { // a reset that meets both directions, and is all that shows the break
		x.timing, x.response.framing, x.response.slow = early, byClose, true
	}
	s.exchanges.Store(x.id, x)
	return x
}

func (x *exchange) admitsFault(h2 bool) bool {
	if x.pool.sessions && !x.fault.byClient() {
		return false
	}
	switch x.fault {
	case leaveInUpload, stallUpload:
		return x.request.size > 0 && !x.tunnel
	case dieInBody, hangInBody, leaveInDownload, stallDownload:
		return x.response.size > 0
	case halfClose:
		return !h2 && !x.tunnel
	case answerAndClose:
		return x.timing == early
	case dieUnanswered, dieOnce:
		return !x.pool.refuses
	case refuseOnce:
		return x.pool.refuses && !x.tunnel
	case busyOnce:
		return !x.tunnel
	case strayBytes: // they must arrive with the response, or no proxy could tell
		return !x.pool.h2 && !x.tunnel && x.response.size < 400 && x.response.framing != byClose && x.timing == afterBody
	}
	return true
}

// fragile reports whether a backend must not reset the stream before the request has ended. The
// library's server drops its whole connection over trailers that cross a reset.
func (x *exchange) fragile() bool { return x.pool.h2 && x.request.framing == byTrailers }

func (x *exchange) bodiless() bool {
	return x.method == "HEAD" || x.status == http.StatusNoContent || x.status == http.StatusNotModified
}

// stalls reports whether only a timeout can end the exchange. Its route has short ones.
func (x *exchange) stalls() bool {
	return x.fault == stallUpload || x.fault == stallDownload || x.fault == hangUnanswered || x.fault == hangInBody
}

// replayable reports whether kwise is sure to have all that a retry needs.
func (x *exchange) replayable() bool { return x.method == "GET" || x.method == "HEAD" }

// faulty reports whether the exchange's own fault may fail it.
func (x *exchange) faulty() bool {
	switch x.fault {
	case none, busyOnce, strayBytes, refuseOnce, pauseDownload, leaveUnread:
		return false
	case dieOnce:
		return !x.replayable() || x.tunnel || x.pool.mayShed
	}
	return true
}

// stopAt is how much of m is handled: all, unless the exchange has one of these faults.
func (x *exchange) stopAt(m message, faults ...fault) (n int, stops bool) {
	if !slices.Contains(faults, x.fault) {
		return m.size, false
	}
	if x.at > 0.8 && m.framing == byLength {
		return m.size - 1, true
	} else if x.at > 0.8 && m.framing != byClose {
		return m.size, true // only the last chunk is missing
	}
	return int(x.at * float64(m.size)), true
}

func (x *exchange) touch(why string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.touched = why
}

func (x *exchange) wasTouched() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.touched != ""
}

func (x *exchange) took() time.Duration { return x.end.Sub(x.start).Round(time.Millisecond) }

func (x *exchange) name() string { return strconv.FormatUint(x.id, 10) }

func (x *exchange) host() string {
	if x.pool.grpc {
		return grpcHost
	}
	return "h" + x.name() + ".test"
}

func (x *exchange) target() string {
	speed := "/long/"
	if x.stalls() {
		speed = "/short/"
	} else if x.held != nil {
		speed = "/held/"
	}
	return speed + x.pool.name + "/" + x.name() + "?" + strconv.FormatUint(x.request.key, 36)
}

func (x *exchange) String() string {
	return fmt.Sprintf("#%d %s %s to %s (up %d B by %s, down %d B by %s, status %d %s, expect %t, hints %t, tunnel %t, fault %q at %.2f, reset %t)",
		x.id, x.client, x.method, x.pool.name, x.request.size, x.request.framing, x.response.size, x.response.framing,
		x.status, x.timing, x.expect, x.hints, x.tunnel, x.fault, x.at, x.reset)
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

// moment is between a few microseconds and 30 ms, evenly on a logarithmic scale.
func moment(r *rand.Rand) time.Duration { return time.Duration(r.Int64N(30e6) >> r.IntN(10)) }

func bodySize(r *rand.Rand) int {
	switch n := r.IntN(1000); {
	case n < 80:
		return 0
	case n < 550:
		return r.IntN(1 << r.IntN(11))
	case n < 750:
		return r.IntN(20 << 10)
	case n < 900: // around the sizes of buffers, frames and windows
		return pick(r, 4, 8, 16, 32, 48, 64, 128)<<10 + pick(r, -1, 0, 1, -r.IntN(600))
	case n < 980:
		return r.IntN(300 << 10)
	case n < 995:
		return 1<<20 + pick(r, -1, 0, 1, -r.IntN(1<<19))
	}
	return r.IntN(7 << 20)
}

func mix(z uint64) uint64 {
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}
