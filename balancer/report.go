package balancer

import (
	"time"

	"kwise/stats"
)

// Report is the state of a pool at one moment.
type Report struct {
	Assessment

	Current stats.Window `json:"current"`

	// History holds the closed windows, oldest first. Their slices and maps
	// are shared between reports, and must not be changed.
	History []stats.Window `json:"history"`

	Family         string    `json:"family"`
	Independence   int       `json:"independence"`
	Placement      Placement `json:"placement"`
	MaxLoadFactor  float64   `json:"max_load_factor"`           // 0 without a load cap
	MaxImbalance   float64   `json:"max_imbalance"`             // 0 without that limit
	ImbalanceBurst int       `json:"imbalance_burst,omitempty"` // 0 without that limit
	Sticky         bool      `json:"sticky"`
	Pins           int       `json:"pins"`
	Keyless        Keyless   `json:"keyless"`

	// OutsideBounds names the settings in force that send requests elsewhere than
	// the hash would, and so by which served load may differ from what the bounds
	// cover: "keyless", "pins", "sticky", "backup", "max_requests",
	// "max_load_factor" and "max_imbalance".
	OutsideBounds []string `json:"outside_bounds"`

	// Queued requests are waiting under MaxRequests now.
	Queued int `json:"queued"`

	Seed     Seed            `json:"seed"`
	Backends []BackendReport `json:"backends"` // sorted by name

	// DivertedTotal has an entry for every Cause but NotDiverted, and
	// ReseedsTotal for "schedule", "manual", "breach" and "reload".
	DivertedTotal map[string]uint64 `json:"diverted_total"`
	ReseedsTotal  map[string]uint64 `json:"reseeds_total"`

	// WindowsTotal counts the closed windows by verdict, also those that History
	// no longer holds.
	WindowsTotal map[stats.Verdict]uint64 `json:"windows_total"`
}

// Seed describes a pool's newest seed without revealing it.
type Seed struct {
	Epoch uint64 `json:"epoch"`
	Draw  uint64 `json:"draw"`

	// Fingerprint is equal on two replicas when they have the same secret,
	// pool name, epoch, draw, family, independence and placement.
	Fingerprint string `json:"fingerprint"`

	// NextReseed is zero, and absent from JSON, when none is planned.
	NextReseed time.Time `json:"next_reseed,omitzero"`

	// Rollover is the share of keys that use this seed: 1 outside a rollover.
	Rollover float64 `json:"rollover"`
}

// BackendReport is the state of one backend. Its totals run from when it joined
// the pool, and never fall.
type BackendReport struct {
	Name     string  `json:"name"`
	Address  string  `json:"address"` // what its Target prints
	Weight   float64 `json:"weight"`
	State    State   `json:"state"`
	InFlight int     `json:"in_flight"`

	Backup      bool `json:"backup,omitempty"`
	MaxRequests int  `json:"max_requests,omitempty"`

	// KeepsSessions reports that the pool is sticky and honours this backend's
	// token. IdleSeconds, in a sticky pool, is how long it has had no request.
	KeepsSessions bool    `json:"keeps_sessions,omitempty"`
	IdleSeconds   float64 `json:"idle_seconds,omitempty"`

	HashedTotal   uint64 `json:"hashed_total"`
	ServedTotal   uint64 `json:"served_total"`
	PinnedTotal   uint64 `json:"pinned_total"`
	StickyTotal   uint64 `json:"sticky_total"`
	UnhashedTotal uint64 `json:"unhashed_total"`

	Totals stats.Outcomes `json:"totals"`
}

// State says whether a backend gets requests.
type State string

// The states of a backend. Where several apply, the later one here is shown.
const (
	StateUp        State = "up"
	StateSlowStart State = "slow_start" // new or recovered, and getting its keys gradually
	StateJoining   State = "joining"    // new or undrained, and waiting for a probe
	StateEjected   State = "ejected"    // out for a time, after failed requests
	StateDown      State = "down"       // out until its probes pass
	StateDraining  State = "draining"   // taken out by the operator
)

// Explanation says where a key goes and why.
type Explanation struct {
	Fingerprint string `json:"fingerprint"`

	// Home is the first of Order. Backend is where a request would go now,
	// leaving the load cap aside; it is empty if there is nowhere to go.
	Home    string   `json:"home"`
	Backend string   `json:"backend"`
	Order   []string `json:"order"`

	// Epoch and Draw name the seed that routes this key, which in a rollover
	// may be an earlier one than the pool's.
	Epoch uint64 `json:"epoch"`
	Draw  uint64 `json:"draw"`

	Pinned bool `json:"pinned"`

	// Cause is why Backend is not Home, as Cause.String gives it.
	Cause string `json:"cause"`

	// Moved lists where MaxImbalance has sent the key's requests in the open
	// window, other than to its home.
	Moved []stats.Move `json:"moved,omitempty"`
}

// Cause is why a request was sent past its home.
type Cause uint8

// The causes of a diversion.
const (
	NotDiverted         Cause = iota
	DivertedDown              // the home is down or ejected
	DivertedDraining          // the home is draining
	DivertedSlowStart         // the home has not taken this key back yet
	DivertedLoadCap           // the home is at its cap
	DivertedRetry             // an earlier attempt failed
	DivertedImbalance         // the home has served too much to take this key
	DivertedMaxRequests       // the home is at its MaxRequests
	DivertedBackup            // no backend but a backup is available
	DivertedJammed            // under MaxImbalance, the home has far more requests waiting than the others
	DivertedJoining           // the home is waiting for its first probe
	causes
)

var causeNames = [causes]string{"", "down", "draining", "slow_start", "load_cap", "retry", "imbalance", "max_requests", "backup", "jammed", "joining"}

// String returns the name used in logs and reports, empty for NotDiverted.
func (c Cause) String() string { return causeNames[c] }
