// Package stats measures how evenly a hash spread a window of requests, and
// says how uneven it could have been.
//
// A [Recorder] counts one window in fixed memory. A [Window] is the report on
// it: loads, their variance, tail bounds and a verdict. A [Tally] is the same
// window with its sketches, which [Merge] adds up across replicas. [Evaluate]
// gives the report for traffic whose moments are known exactly. Beside the loads,
// a window has each backend's [Outcomes] and [Latency].
//
// Every bound rests on two premises: the traffic does not depend on the seed,
// and the bound is about one window. The package does no I/O.
package stats

import "time"

// Window is the report on one stretch of traffic, during which the seed and the
// backends stayed the same. No number in it is ever NaN or infinite.
type Window struct {
	Span

	// Requests counts the hashed requests, keyless ones included: it is the n
	// of the bounds. Pinned, sticky and unhashed requests come on top of it. The
	// last are keyless ones that a rule placed, such as round robin.
	Requests uint64 `json:"requests"`
	Keyless  uint64 `json:"keyless"`
	Pinned   uint64 `json:"pinned"`
	Sticky   uint64 `json:"sticky"`
	Unhashed uint64 `json:"unhashed"`

	// DistinctKeys estimates F0, and F2 the sum of the keys' squared request
	// counts. A keyless request is a key of its own, and in a rollover a key
	// counts once for each seed that routed it.
	DistinctKeys uint64  `json:"distinct_keys"`
	F2           float64 `json:"f2"`

	// F2Upper and FInfUpper are the upper estimates that the bounds use, of F2
	// and of the busiest key's request count.
	F2Upper   float64 `json:"f2_upper"`
	FInfUpper float64 `json:"f_inf_upper"`

	// MaxLoad is the largest Hashed, and MaxBackend the first backend with it.
	MaxLoad    uint64 `json:"max_load"`
	MaxBackend string `json:"max_backend"`

	// Variance is the mean over backends of (Hashed − Expected)², and
	// ExpectedVariance its expectation over seeds.
	Variance         float64 `json:"variance"`
	ExpectedVariance float64 `json:"expected_variance"`

	Premise

	// Bounds describes MaxBackend. Verdict holds every backend to its own
	// Limit, and Summary says it in words.
	Bounds  Bounds  `json:"bounds"`
	Verdict Verdict `json:"verdict"`
	Summary string  `json:"summary"`

	Backends []Backend `json:"backends"`

	// Cache adds up the backends'. It is absent from JSON in a pool without caches.
	Cache Cache `json:"cache,omitzero"`

	// HotKeys lists up to 20 repeated keys, the busiest first.
	HotKeys []HotKey `json:"hot_keys"`

	// Diverted counts by cause the times a request was sent past its home.
	Diverted map[string]uint64 `json:"diverted"`

	// MaxImbalance is the c of the backends' ServedLimit, or 0 if they have none.
	// Spread lists up to 20 keys that it moved, the most moved first.
	MaxImbalance float64     `json:"max_imbalance,omitempty"`
	Spread       []SpreadKey `json:"spread,omitempty"`

	// Replicas is how many replicas a merged window covers, and otherwise 0.
	Replicas int `json:"replicas,omitempty"`
}

// AllRequests counts the requests that were hashed, and those that bypassed the hash.
func (w *Window) AllRequests() uint64 { return w.Requests + w.Pinned + w.Sticky + w.Unhashed }

// Homes returns the k of the bounds: the number of backends that have a share.
func (w *Window) Homes() (k int) {
	for i := range w.Backends {
		if w.Backends[i].Share > 0 {
			k++
		}
	}
	return k
}

// Span says when a window ran, and under which seed.
type Span struct {
	Start time.Time `json:"start"`
	End   time.Time `json:"end"` // of an open window, the time of the report

	// ClosedBy is empty while the window is open.
	ClosedBy Cut `json:"closed_by,omitempty"`

	Epoch           uint64 `json:"epoch"`
	Draw            uint64 `json:"draw"`
	SeedFingerprint string `json:"seed_fingerprint"`
}

// Cut is what ended a window.
type Cut string

// The reasons for which a window ends.
const (
	CutTime     Cut = "time"     // it reached its boundary on the wall clock
	CutReseed   Cut = "reseed"   // the seed changed
	CutBackends Cut = "backends" // a backend came, went or changed its weight
	CutReload   Cut = "reload"   // a routing or statistics setting changed
	CutClock    Cut = "clock"    // the wall clock stepped backwards
)

// Premise is what the bounds assume of the hash, and the risk that they take.
type Premise struct {
	// Independence is the d of the d-wise independent family, at least 2.
	Independence int `json:"independence"`

	// Risk is δ, in (0, 1): the chance that any backend passes its limit.
	Risk float64 `json:"risk"`

	// Candidates is how many seeds the one in use was chosen from. The bounds
	// divide Risk by it. Zero means 1.
	Candidates int `json:"candidates"`
}

// Backend is one backend's part of a window.
type Backend struct {
	Name     string  `json:"name"`
	Share    float64 `json:"share"`    // the chance that a key's home is here; 0 for a backup
	Expected float64 `json:"expected"` // Share × Requests
	Limit    float64 `json:"limit"`    // the lowest Bound.Limit for this share

	Hashed   uint64 `json:"hashed"`   // requests whose home it was
	Pinned   uint64 `json:"pinned"`   // requests whose key is pinned to it
	Sticky   uint64 `json:"sticky"`   // requests whose session is on it
	Unhashed uint64 `json:"unhashed"` // keyless requests that a rule gave it
	Served   uint64 `json:"served"`   // requests that it was sent

	// ServedLimit is what the window's MaxImbalance holds Served to, whatever
	// the keys and the seed. It includes the requests that could not be moved.
	ServedLimit uint64 `json:"served_limit,omitempty"`

	// WasOut reports that it was down, ejected, draining or in slow start for some
	// of the window.
	WasOut bool `json:"was_out,omitempty"`

	// Outcomes and Latency cover the attempts that ended in this window,
	// whenever they began.
	Outcomes
	Latency Latency `json:"latency"`
}

// Bounds holds the three tail bounds for one backend.
type Bounds struct {
	Markov    Bound `json:"markov"`
	Chebyshev Bound `json:"chebyshev"`

	// Moment is nil when the family is less than 4-wise independent.
	Moment *Bound `json:"moment,omitempty"`
}

// Bound is one inequality, read both ways. Tails are at most 1, and limits at
// most the window's Requests.
type Bound struct {
	TailOne  float64 `json:"tail_one"`  // chance that this backend reaches the observed load
	Tail     float64 `json:"tail"`      // k × TailOne: chance that any backend is as far out for its share
	LimitOne float64 `json:"limit_one"` // load that this backend passes with chance ≤ δ
	Limit    float64 `json:"limit"`     // the same at δ/k, which covers all k backends at once

	// TailTwice is the chance that this backend gets twice its mean. It compares
	// the inequalities when the observed load is too ordinary to do so.
	TailTwice float64 `json:"tail_twice"`

	// Vacuous reports that Limit is every request, and so promises nothing.
	Vacuous bool `json:"vacuous"`

	// Order is the even moment that gave the lowest Limit, in Bounds.Moment.
	Order int `json:"order,omitempty"`
}

// Verdict is the judgement on a window.
type Verdict string

const (
	// Balanced means that every load is within its limit, and that repeated keys
	// put none beyond what chance gives distinct ones.
	Balanced Verdict = "balanced"

	// HotKeys means that a backend has more than chance gives distinct keys,
	// and that repeated keys were seen that explain it.
	HotKeys Verdict = "hot_keys"

	// Breach means that a backend passed its limit: the seed is a rare one, or
	// the keys were chosen against it.
	Breach Verdict = "breach"
)

// HotKey is a key that was seen often: between Requests and Requests+Error
// times.
type HotKey struct {
	Fingerprint string `json:"fingerprint"`

	// Key is set only if keys are shown and it is at most MaxKeyBytes long.
	Key string `json:"key,omitempty"`

	Backend  string `json:"backend"` // its home
	Requests uint64 `json:"requests"`
	Error    uint64 `json:"error"`
}

// MaxKeyBytes is the length of the longest key whose text is kept. Longer keys
// are counted like any other, and known by their fingerprint alone.
const MaxKeyBytes = 512
