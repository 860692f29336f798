package stats

import "time"

// Tally is a window in the form that adds up across replicas: counts and
// sketches, before any estimate is drawn from them. It is meant to be carried
// as JSON and handed to Merge.
type Tally struct {
	Span
	Premise

	// Slot and Length name the stretch of the wall clock that the window lies
	// in. Replicas agree on it even if they started at different times.
	Slot   time.Time     `json:"slot"`
	Length time.Duration `json:"length_ns"`

	Keyless  uint64            `json:"keyless"`
	Backends []Backend         `json:"backends"` // Expected, Limit and Latency are not read
	Diverted map[string]uint64 `json:"diverted"`

	MaxImbalance float64     `json:"max_imbalance,omitempty"`
	Spread       []SpreadKey `json:"spread,omitempty"`

	// Sketcher identifies the hash functions of Sketch, which is opaque.
	Sketcher string `json:"sketcher"`
	Sketch   []byte `json:"sketch"`

	// Latencies holds a histogram for each backend, and is opaque too.
	Latencies []byte `json:"latencies,omitempty"`

	// Routing is optional, and read from a replica's last tally. It has a digest
	// for each setting that affects routing, and replicas disagree if they give one
	// name different digests.
	Routing map[string]string `json:"-"`
}

// Replica is one process's view of a pool.
type Replica struct {
	Name    string
	Tallies []Tally // oldest first; the last one is still open
}

// Fleet is the report on a pool across replicas.
type Fleet struct {
	Current Window   `json:"current"`
	History []Window `json:"history"` // oldest first

	// Replicas names those that were merged. The others are in Disagreements.
	Replicas      []string       `json:"replicas"`
	Disagreements []Disagreement `json:"disagreements"`
}

// Disagreement names a replica that was left out of a Fleet, and why.
type Disagreement struct {
	Replica string `json:"replica"`

	// On is "secret", "seed", "backends", "settings", "routing", or "data" for
	// tallies that cannot be read.
	On string `json:"on"`

	// Detail says what the replica has and what the others have.
	Detail string `json:"detail"`
}
