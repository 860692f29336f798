package keys

import (
	"errors"
	"fmt"
	"strings"
)

// Summary accounts for every line that a Trace has passed, headings aside.
type Summary struct {
	Format Format `json:"format"`

	// Field is what the keys came from. If that was several of a pool's sources,
	// it lists them with commas. Column is the log's own name for it, if another.
	Field  Field  `json:"field"`
	Column string `json:"column,omitempty"`

	// Lacks lists the pool's key sources that were looked for and never found.
	Lacks []Field `json:"lacks,omitempty"`

	Requests int64 `json:"requests"`
	Keyless  int64 `json:"keyless"`  // of Requests
	NotUTF8  int64 `json:"not_utf8"` // of Requests; their keys keep their bytes
	Odd      []Odd `json:"odd"`      // in order of first appearance

	// Pools counts the requests of kwise's own log by pool, with "" for those that
	// reached none. Pool is the one that was taken, or empty if all were.
	Pool  string           `json:"pool,omitempty"`
	Pools map[string]int64 `json:"pools,omitempty"`

	// OtherPools and Broadcasts count the requests that TraceOptions left out.
	OtherPools int64 `json:"other_pools"`
	Broadcasts int64 `json:"broadcasts"`
}

// Odd counts the lines that were skipped for one reason. It holds none of
// their text, since a key can be a credential.
type Odd struct {
	Reason    string `json:"reason"`
	Lines     int64  `json:"lines"`
	FirstLine int64  `json:"first_line"`
}

// Reading names the format, the field and the pool, and counts what was left out.
func (s Summary) Reading() string {
	reading := fmt.Sprintf("format %s, field %s", s.Format, s.Field)
	if s.Column != "" {
		reading += fmt.Sprintf(" from %q", s.Column)
	}
	if s.Pool != "" {
		reading += fmt.Sprintf(", pool %q", s.Pool)
	}
	if leftOut := s.describeLeftOut(); leftOut != "" {
		reading += "; requests left out: " + leftOut
	}
	return reading
}

// Warning describes missing fields, mixed pools, odd lines and doubtful keys in a
// sentence, or is empty if there are none.
func (s Summary) Warning() string {
	var clauses []string
	if len(s.Lacks) > 0 {
		clauses = append(clauses, fmt.Sprintf("the log lacks the pool's key (%s), so these results are for the field %s, and the pool's own may differ", join(s.Lacks), s.Field))
	}
	if s.Pool == "" && len(s.Pools) > 1 {
		clauses = append(clauses, fmt.Sprintf("requests that went different ways are counted together (%s): choose a pool with --pool", s.describePools()))
	}
	if len(s.Odd) > 0 {
		clauses = append(clauses, s.describeOdd())
	}
	if s.NotUTF8 > 0 {
		clauses = append(clauses, fmt.Sprintf("%d of %d keys are not UTF-8, and were used byte for byte", s.NotUTF8, s.Requests))
	}
	return strings.Join(clauses, "; ")
}

func (s Summary) describeOdd() string {
	var total int64
	parts := make([]string, len(s.Odd))
	for i, odd := range s.Odd {
		total += odd.Lines
		parts[i] = fmt.Sprintf("%d %s (first at line %d)", odd.Lines, odd.Reason, odd.FirstLine)
	}
	return fmt.Sprintf("skipped %d of %d lines as odd: %s", total, total+s.Requests+s.OtherPools+s.Broadcasts, strings.Join(parts, ", "))
}

// The reasons for which a line is odd.
var (
	errBlank        = errors.New("blank")
	errTooLong      = errors.New("too long")
	errCutShort     = errors.New("cut short by the server")
	errControl      = errors.New("control character in the key")
	errNotLog       = errors.New("not an access log line")
	errNoRequest    = errors.New("no HTTP request")
	errNotJSON      = errors.New("not a JSON object")
	errNotUTF8      = errors.New("not UTF-8")
	errNotOwn       = errors.New("not a line of kwise's access log")
	errAboveHeading = errors.New("above the heading")
	errColumns      = errors.New("with another number of columns")
)
