package balancer

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

// Status says whether a pool needs attention, and how much a finding does.
type Status string

// The statuses, from best to worst.
const (
	StatusOK       Status = "ok"
	StatusWarning  Status = "warning"
	StatusCritical Status = "critical" // requests are failing, or are about to
)

// Compare orders statuses from the worst to the best. One that this release does
// not know, such as the empty one of an older report, comes just before StatusOK.
func (s Status) Compare(other Status) int { return cmp.Compare(s.rank(), other.rank()) }

func (s Status) rank() int {
	switch s {
	case StatusCritical:
		return 0
	case StatusWarning:
		return 1
	case StatusOK:
		return 3
	}
	return 2
}

// Kind names a sort of finding. Callers of Pool.Raise may add their own.
type Kind string

// The kinds that a pool finds by itself.
const (
	KindShortage       Kind = "shortage"        // this machine lacks the descriptors, ports or memory to reach the backends
	KindPoolDown       Kind = "pool_down"       // no backend is available, or nearly every request fails
	KindSaturated      Kind = "saturated"       // requests are refused, as the backends are at their MaxRequests
	KindBackendFailing Kind = "backend_failing" // it fails far more of its attempts than the others
	KindErrors         Kind = "errors"          // requests fail, and no one backend is to blame
	KindBackendDown    Kind = "backend_down"    // it is down or ejected
	KindBackendSlow    Kind = "backend_slow"    // it answers far later than the others, or not at all
	KindKeyless        Kind = "keyless"         // most requests have no key
	KindOneKey         Kind = "one_key"         // nearly all have the same one
	KindBreach         Kind = "breach"          // the verdict
	KindUneven         Kind = "uneven"          // a backend serves too much more than its share
)

// kinds puts what hurts clients first, and a cause before its effect.
var kinds = []Kind{
	KindShortage, KindPoolDown, KindSaturated, KindBackendFailing, KindErrors, KindBackendDown, KindBackendSlow,
	KindKeyless, KindOneKey, KindBreach, KindUneven,
}

// Finding is one thing that is wrong with a pool.
type Finding struct {
	Kind     Kind   `json:"kind"`
	Severity Status `json:"severity"` // never StatusOK

	// Summary says what is wrong, how much, and what to do about it.
	Summary string `json:"summary"`

	Backend string `json:"backend,omitempty"` // set if it is about one
}

// Compare orders findings from the worst.
func (f Finding) Compare(other Finding) int {
	rank := func(k Kind) uint { return uint(slices.Index(kinds, k)) } // other kinds come last
	return cmp.Or(f.Severity.Compare(other.Severity), cmp.Compare(rank(f.Kind), rank(other.Kind)))
}

// Assessment says whether a pool is all right.
type Assessment struct {
	// Status is the worst severity among Findings, and StatusOK without any.
	Status   Status    `json:"status"`
	Findings []Finding `json:"findings"` // the worst first
}

// NewAssessment sorts findings, and gives the status that follows from them.
func NewAssessment(findings ...Finding) Assessment {
	a := Assessment{Status: StatusOK, Findings: append([]Finding{}, findings...)}
	if slices.SortStableFunc(a.Findings, Finding.Compare); len(a.Findings) > 0 {
		a.Status = a.Findings[0].Severity
	}
	return a
}

// subject is what a finding is about. Its wording and severity may change.
type subject struct {
	kind    Kind
	backend string
}

// standing holds the severities of the findings last made.
type standing map[subject]Status

// bar scales the thresholds of a finding. One that stands needs only half as much
// to stay, so that a figure near a threshold does not make it come and go.
func (s standing) bar(kind Kind, backend string) float64 {
	if s[subject{kind, backend}] != "" {
		return 0.5
	}
	return 1
}

// beyondNoise is the stats.Surprise that one of k backends passes by chance once
// in 10,000 looks.
func beyondNoise(k int) float64 { return math.Log(1e4 * float64(k)) }

func finding(kind Kind, severity Status, backend, format string, args ...any) Finding {
	return Finding{Kind: kind, Severity: severity, Backend: backend, Summary: fmt.Sprintf(format, args...)}
}

// percent says 100% only of all.
func percent(part, whole uint64) string {
	return fmt.Sprintf("%.0f%%", math.Floor(100*float64(part)/float64(whole)))
}
