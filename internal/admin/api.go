package admin

import (
	"fmt"
	"time"

	"kwise/balancer"
	"kwise/proxy"
	"kwise/stats"
)

// MaxKeyBytes is the length of the longest key that can be explained.
const MaxKeyBytes = 64 << 10

// Process says who made a report, and when.
type Process struct {
	Version string `json:"version"`

	// Instance is drawn at start. It shows a restart, and two addresses that
	// lead to one process.
	Instance string `json:"instance"`

	Time time.Time `json:"time"`
}

// Stats is the answer of /stats.
type Stats struct {
	Process
	Pools map[string]balancer.Report `json:"pools"`
}

// tallies is the answer of /tallies.
type tallies struct {
	Process
	Pools map[string][]stats.Tally `json:"pools"`

	// Opinions is by pool too. Older releases send none.
	Opinions map[string]balancer.Opinion `json:"opinions"`

	// Routing is by pool, and older releases send none either.
	Routing map[string]proxy.Routing `json:"routing"`
}

// Explanation is the answer of /explain. It does not repeat the key.
type Explanation struct {
	Pool string `json:"pool"`
	balancer.Explanation

	// Impossible says why no request can have this key. The rest then describes
	// what never happens, a pin included.
	Impossible string `json:"impossible,omitempty"`
}

// Reseeded is the answer of /reseed: the pool's seed after the request.
type Reseeded struct {
	Pool string        `json:"pool"`
	Seed balancer.Seed `json:"seed"`
}

// Drain is the answer of /drain.
type Drain struct {
	Pool     string         `json:"pool"`
	Backend  string         `json:"backend"`
	State    balancer.State `json:"state"`
	InFlight int            `json:"in_flight"`

	// KeepsSessions reports that the pool is sticky and still sends the backend
	// its sessions. IdleSeconds is then how long it has had no request.
	KeepsSessions bool    `json:"keeps_sessions"`
	IdleSeconds   float64 `json:"idle_seconds"`

	// Available counts the pool's backends that are up or in slow start.
	Available int `json:"available"`
}

// status is the answer of the routes that have nothing else to say.
type status struct {
	Status string `json:"status"`
}

// StatusError is the answer to a request that was refused or failed.
type StatusError struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
}

func (e *StatusError) Error() string { return e.Message }

func refusal(status int, format string, args ...any) *StatusError {
	return &StatusError{Status: status, Message: fmt.Sprintf(format, args...)}
}
