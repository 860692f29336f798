package stats

import "time"

// Outcome is how one attempt at a request ended on a backend.
type Outcome struct {
	// Status is that of the final response, or 0 if none began.
	Status int

	// Broken is set if the backend is to blame for a response that is missing
	// or incomplete. A client that leaves is not its fault.
	Broken bool

	Bytes int64 // of the response's body

	// Latency runs from the start of the attempt to the head of the response,
	// or to the end of a wait for it. Zero leaves it out of the quantiles, as
	// suits a refused connection. Busy runs to the end of the attempt.
	Latency, Busy time.Duration

	Cache CacheResult
}

// Outcomes adds up the attempts that ended on a backend.
type Outcomes struct {
	Attempts uint64 `json:"attempts"`

	// Failed counts the attempts that got a 5xx, or through the backend's fault
	// no complete response.
	Failed   uint64   `json:"failed"`
	Statuses Statuses `json:"statuses"`

	Bytes       uint64  `json:"bytes"`
	BusySeconds float64 `json:"busy_seconds"`

	// Cache is absent from JSON unless a response said what a cache did.
	Cache Cache `json:"cache,omitzero"`
}

// Statuses counts final responses by class.
type Statuses struct {
	Upgrade     uint64 `json:"1xx"`
	Success     uint64 `json:"2xx"`
	Redirect    uint64 `json:"3xx"`
	ClientError uint64 `json:"4xx"`
	ServerError uint64 `json:"5xx"` // and above
}

// Classes returns the counts from 1xx to 5xx.
func (s Statuses) Classes() [5]uint64 {
	return [...]uint64{s.Upgrade, s.Success, s.Redirect, s.ClientError, s.ServerError}
}

// Add adds other to o.
func (o *Outcomes) Add(other Outcomes) {
	o.Attempts += other.Attempts
	o.Failed += other.Failed
	o.Statuses.Upgrade += other.Statuses.Upgrade
	o.Statuses.Success += other.Statuses.Success
	o.Statuses.Redirect += other.Statuses.Redirect
	o.Statuses.ClientError += other.Statuses.ClientError
	o.Statuses.ServerError += other.Statuses.ServerError
	o.Bytes += other.Bytes
	o.BusySeconds += other.BusySeconds
	o.Cache.add(other.Cache)
}

// plausible reports whether a Recorder can have counted o. NaN fails.
func (o Outcomes) plausible() bool {
	for _, n := range o.Statuses.Classes() {
		if n > o.Attempts {
			return false
		}
	}
	if max(o.Cache.Hits, o.Cache.Misses, o.Cache.Passes) > o.Attempts {
		return false
	}
	return o.Attempts < maxCount && o.Failed <= o.Attempts && o.BusySeconds >= 0 && o.BusySeconds < maxCount
}

// ending is an Outcome as it waits in a shard.
type ending struct {
	bytes   uint64
	busy    time.Duration
	backend uint16
	class   uint8 // of the status; 0 without one
	bucket  uint8 // of the latency; latencyBuckets without one
	failed  bool
	cache   CacheResult
}

func (e *ending) set(backend int, o *Outcome) {
	e.bytes, e.busy, e.backend = uint64(max(o.Bytes, 0)), max(o.Busy, 0), uint16(backend)
	e.class, e.failed = uint8(min(uint(o.Status)/100, 5)), o.Broken || o.Status >= 500
	e.cache, e.bucket = o.Cache, latencyBuckets
	if o.Latency > 0 {
		e.bucket = latencyBucket(o.Latency)
	}
}

// outcomeSums is what a lane knows of one backend's outcomes.
type outcomeSums struct {
	classes       [6]uint64
	failed, bytes uint64
	busy          float64 // in nanoseconds, of which many tunnels overflow an integer
	cache         cacheSums
	latencies     latencies
}

func (t *outcomeSums) add(e *ending) {
	t.classes[e.class]++
	if e.failed {
		t.failed++
	}
	if e.cache < cacheResults {
		t.cache[e.cache]++
	}
	t.bytes += e.bytes
	t.busy += float64(e.busy)
	if e.bucket < latencyBuckets {
		t.latencies[e.bucket]++
	}
}

func (t *outcomeSums) outcomes() Outcomes {
	c := &t.classes
	return Outcomes{
		Attempts: c[0] + c[1] + c[2] + c[3] + c[4] + c[5], Failed: t.failed,
		Statuses: Statuses{c[1], c[2], c[3], c[4], c[5]}, Bytes: t.bytes, BusySeconds: t.busy / 1e9,
		Cache: t.cache.cache(),
	}
}
