package simulate

import (
	"kwise/balancer"
	"kwise/loadtest/keys"
	"kwise/stats"
)

// formatVersion rises when a JSON field is removed or changes its meaning.
const formatVersion = 1

// Report is the outcome of a simulation. It holds no key and no secret, and no
// number in it is NaN or infinite.
type Report struct {
	FormatVersion int `json:"format_version"`

	Source       string `json:"source"`
	Requests     uint64 `json:"requests"`
	Keyless      uint64 `json:"keyless"`       // of Requests
	DistinctKeys uint64 `json:"distinct_keys"` // among the others

	// Trace says how a file was read. It is for the caller to set.
	Trace *keys.Summary `json:"trace,omitempty"`

	// Timing is nil if the traffic has no usable times, and no rate was given.
	Timing *Timing `json:"timing,omitempty"`

	Seed           uint64 `json:"seed"`
	Seeds          int    `json:"seeds"` // below SeedsRequested if the run was stopped
	SeedsRequested int    `json:"seeds_requested"`

	Conclusion *Conclusion `json:"conclusion"`
	Replay     *Replay     `json:"replay"`

	Results []Result `json:"results"`        // in the order of Options.Pools
	Move    *Move    `json:"move,omitempty"` // of a comparison
	Notes   []string `json:"notes"`          // caveats, a sentence each
}

// Result is what the seeds did to one pool. Loads count hashed requests, and so
// leave out pinned ones.
type Result struct {
	Config       string             `json:"config,omitempty"`
	Pool         string             `json:"pool"`
	Family       string             `json:"family"`
	Independence int                `json:"independence"`
	Placement    balancer.Placement `json:"placement"`
	Risk         float64            `json:"risk"`

	// Hashed is the n of the bounds. F2 and FInf are exact.
	Hashed uint64  `json:"hashed"`
	F2     float64 `json:"f2"`
	FInf   float64 `json:"f_inf"`

	MaxLoad   Spread `json:"max_load"`
	Histogram []Bin  `json:"histogram"` // of MaxLoad

	// PeakRatio is the highest of the backends' loads over their expectations:
	// max/mean if the weights are equal.
	PeakRatio Spread `json:"peak_ratio"`

	// Variance is the mean over seeds of a stats.Window's Variance.
	Variance         float64 `json:"variance"`
	ExpectedVariance float64 `json:"expected_variance"`

	Bounds   Bounds                `json:"bounds"`
	Verdicts map[stats.Verdict]int `json:"verdicts"` // seeds by verdict
	Backends []Backend             `json:"backends"` // sorted by name

	maxima sample
}

// Spread describes one figure across seeds.
type Spread struct {
	Min  float64 `json:"min"`
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P95  float64 `json:"p95"`
	P99  float64 `json:"p99"`
	Max  float64 `json:"max"`
}

// Bin counts the seeds whose maximum load was from From to To, both included.
type Bin struct {
	From  uint64 `json:"from"`
	To    uint64 `json:"to"`
	Seeds int    `json:"seeds"`
}

// Bounds says how each bound fared.
type Bounds struct {
	Markov    Bound  `json:"markov"`
	Chebyshev Bound  `json:"chebyshev"`
	Moment    *Bound `json:"moment,omitempty"` // nil below 4-wise independence

	// Classroom is Chebyshev's with n in place of F2. It is a true bound only
	// if no key repeats.
	Classroom Bound `json:"classroom"`
}

// Bound is a limit, and how often it was passed.
type Bound struct {
	// Limit, Vacuous and Order are as in stats.Bound, for the largest backend.
	Limit   float64 `json:"limit"`
	Vacuous bool    `json:"vacuous"`
	Order   int     `json:"order,omitempty"`

	// Broken counts the seeds under which any backend passed its own limit.
	Broken int `json:"broken"`
}

// Backend is what one backend needs. If every backend has its capacity, the
// chance that any is the home of more requests than that is at most the risk.
type Backend struct {
	Name     string  `json:"name"`
	Share    float64 `json:"share"`
	Expected float64 `json:"expected"`
	Pinned   uint64  `json:"pinned"` // part of both capacities

	// SimulatedCapacity comes from the seeds, and is nil if they are too few
	// for the risk. GuaranteedCapacity comes from the lowest limit.
	SimulatedCapacity  *uint64 `json:"simulated_capacity"`
	GuaranteedCapacity uint64  `json:"guaranteed_capacity"`
}

// Move is what changes home when one pool replaces another. Keyless requests
// have no home to keep, and are left out.
type Move struct {
	Keys     Spread `json:"keys"`     // as a share of the distinct keys
	Requests Spread `json:"requests"` // as a share of the requests

	// Least is the share of hashed keys that any placement must move to reach
	// the new shares.
	Least float64 `json:"least"`

	// ReseededBy lists the differences that change the seed itself, from
	// "secret", "name" and "schedule".
	ReseededBy []string `json:"reseeded_by"`
}
