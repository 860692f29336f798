package loadtest

import (
	"maps"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// Result is what a run measured.
type Result struct {
	Target    string `json:"target"` // without its password
	StoppedBy Stop   `json:"stopped_by"`

	// Seconds runs from the first request to the last reply, or to the end of
	// sending if that is later.
	Seconds float64 `json:"seconds"`

	// Requests counts those that ended in a response or in an error.
	// Abandoned counts the rest, which an interrupt cut short.
	Requests  int64 `json:"requests"`
	Abandoned int64 `json:"abandoned"`

	Responses         int64   `json:"responses"` // complete, of any status
	Rate              float64 `json:"rate"`      // Responses a second
	BodyBytes         int64   `json:"body_bytes"`
	ConnectionsOpened int64   `json:"connections_opened"`

	// Latency covers responses, and the time spent on timeouts.
	Latency Latency `json:"latency_ms"`

	Statuses map[int]int64 `json:"statuses"`

	// Errors counts failed requests by kind: "connect", "tls", "timeout",
	// "closed", "malformed", "status_4xx", "status_5xx", and "unsent" for
	// those that an open loop fell too far behind to send. FirstError is the
	// text of the first that was a broken exchange.
	Errors     map[string]int64 `json:"errors"`
	FirstError string           `json:"first_error,omitempty"`

	// AnsweredBy counts responses by their X-Backend field.
	AnsweredBy map[string]int64 `json:"answered_by"`
}

// Failed returns the sum of Errors.
func (r Result) Failed() (n int64) {
	for _, count := range r.Errors {
		n += count
	}
	return n
}

// Latency is a distribution in milliseconds, to three significant digits.
type Latency struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p99_9"`
	Max  float64 `json:"max"`
}

// Stop is what ended a run.
type Stop string

// The reasons for which a run ends.
const (
	StopDuration  Stop = "duration"
	StopRequests  Stop = "requests"
	StopKeys      Stop = "end_of_keys"
	StopKeyError  Stop = "key_error"
	StopInterrupt Stop = "interrupt"
)

// A target chooses its backend names, so they are bounded. Responses beyond
// either limit count under otherBackends.
const (
	maxBackendNames     = 4096
	maxBackendNameBytes = 256
	otherBackends       = "(other)"
)

// tally gathers the outcomes of all clients.
type tally struct {
	mu       sync.Mutex
	result   Result
	latency  *hdrhistogram.Histogram // in microseconds
	backends map[string]*int64       // pointers, since storing under a []byte key allocates
	begun    int64
	lastEnd  time.Time
}

func newTally(target string) *tally {
	return &tally{
		result:   Result{Target: target, Statuses: map[int]int64{}, Errors: map[string]int64{}},
		latency:  hdrhistogram.New(1, (maxDuration + 2*maxTimeout).Microseconds(), 3),
		backends: map[string]*int64{},
	}
}

func (t *tally) connected() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.result.ConnectionsOpened++
}

func (t *tally) begin() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.begun++
}

func (t *tally) inFlight() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.begun - t.result.Requests - t.result.Abandoned
}

func (t *tally) abandon() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.result.Abandoned++
}

func (t *tally) record(o outcome, due, end time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := &t.result
	r.Requests++
	if end.After(t.lastEnd) {
		t.lastEnd = end
	}
	// Leaving timeouts out would hide the slowest requests. Counting refused
	// connections would add fast ones that nobody served.
	if o.err == nil || o.failure == failTimeout {
		_ = t.latency.RecordValue(min(end.Sub(due).Microseconds(), t.latency.HighestTrackableValue()))
	}
	if o.err != nil {
		r.Errors[o.failure]++
		if r.FirstError == "" {
			r.FirstError = o.err.Error()
		}
		return
	}
	r.Responses++
	r.BodyBytes += o.bodyBytes
	r.Statuses[o.status]++
	if o.status >= 500 {
		r.Errors[fail5xx]++
	} else if o.status >= 400 {
		r.Errors[fail4xx]++
	}
	if len(o.backend) > 0 {
		*t.backendCount(o.backend)++
	}
}

func (t *tally) backendCount(name []byte) *int64 {
	if count := t.backends[string(name)]; count != nil {
		return count
	}
	key := string(name)
	if len(t.backends) >= maxBackendNames || len(key) > maxBackendNameBytes {
		key = otherBackends
	}
	if t.backends[key] == nil {
		t.backends[key] = new(int64)
	}
	return t.backends[key]
}

// snapshot reports on a run that began at start and lasted at least until end.
func (t *tally) snapshot(start, end time.Time) Result {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.result
	r.Statuses, r.Errors = maps.Clone(r.Statuses), maps.Clone(r.Errors)
	r.AnsweredBy = make(map[string]int64, len(t.backends))
	for name, count := range t.backends {
		r.AnsweredBy[name] = *count
	}
	if t.lastEnd.After(end) {
		end = t.lastEnd
	}
	if r.Seconds = end.Sub(start).Seconds(); r.Seconds > 0 {
		r.Rate = float64(r.Responses) / r.Seconds
	}
	at := func(percentile float64) float64 { return float64(t.latency.ValueAtPercentile(percentile)) / 1e3 }
	r.Latency = Latency{Mean: t.latency.Mean() / 1e3, P50: at(50), P90: at(90), P99: at(99), P999: at(99.9), Max: at(100)}
	return r
}
