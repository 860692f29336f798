package keys

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"
)

const (
	// maxKeyBytes keeps a key small enough to send in a request head.
	maxKeyBytes = 16 << 10
	// detectLines is how far a log line is looked for before a trace is taken
	// to be a list. A log may open with a banner or half a line.
	detectLines = 16
)

// TraceOptions says how to read a trace. Names may be in any letter case.
type TraceOptions struct {
	// Format is detected from the first lines when it is empty or "auto".
	Format Format
	// Field defaults to Key in a JSON log and to URI in a combined log. A
	// list has only Key.
	Field Field
}

// Trace is a Source that replays a file. It may be compressed with gzip, be
// in UTF-8 or UTF-16, and have any line ending. Lines that yield no key are
// skipped and counted in the Summary.
type Trace struct {
	name   string
	file   *os.File // nil unless Open opened it
	lines  lineReader
	peeked []line // read to detect the format, and not yet returned
	err    error  // that ended the input

	mu      sync.Mutex
	summary Summary
}

// Summary accounts for every line that a Trace has passed.
type Summary struct {
	Format   Format `json:"format"`
	Field    Field  `json:"field"`
	Requests int64  `json:"requests"`
	Keyless  int64  `json:"keyless"`  // of Requests
	NotUTF8  int64  `json:"not_utf8"` // of Requests; their keys keep their bytes
	Odd      []Odd  `json:"odd"`      // in order of first appearance
}

// Odd counts the lines that were skipped for one reason. It holds none of
// their text, since a key can be a credential.
type Odd struct {
	Reason    string `json:"reason"`
	Lines     int64  `json:"lines"`
	FirstLine int64  `json:"first_line"`
}

// Warning describes odd lines and doubtful keys in a sentence, or is empty if
// there are none.
func (s Summary) Warning() string {
	var clauses []string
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
	return fmt.Sprintf("skipped %d of %d lines as odd: %s", total, total+s.Requests, strings.Join(parts, ", "))
}

// Open starts reading the trace at path, or stdin if path is "-".
func Open(path string, stdin io.Reader, opts TraceOptions) (*Trace, error) {
	if path == "-" {
		return newTrace("standard input", stdin, opts)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	t, err := newTrace(path, file, opts)
	if err != nil {
		file.Close()
		return nil, err
	}
	t.file = file
	return t, nil
}

func newTrace(name string, r io.Reader, opts TraceOptions) (*Trace, error) {
	format := Format(strings.ToLower(string(cmp.Or(opts.Format, "auto"))))
	if _, ok := fieldsOf[format]; !ok && format != "auto" {
		return nil, fmt.Errorf("unknown trace format %q: use auto, list, combined or json", opts.Format)
	}
	decoded, err := decode(r)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	t := &Trace{name: name, lines: lineReader{r: bufio.NewReaderSize(decoded, 64<<10)}}
	if format == "auto" {
		format = t.detect()
		if len(t.peeked) > 0 && opensJSONDocument(t.peeked[0].text) {
			return nil, fmt.Errorf("%s is a JSON array or indented JSON, and a log has one object a line: convert it with jq -c", name)
		}
	}
	fields := fieldsOf[format]
	field := Field(strings.ToLower(string(cmp.Or(opts.Field, fields[0]))))
	if !slices.Contains(fields, field) {
		return nil, fmt.Errorf("%s: the %s format has no field %q, only %v", name, format, opts.Field, fields)
	}
	t.summary = Summary{Format: format, Field: field}
	return t, nil
}

// fieldsOf lists each format's fields, the default first.
var fieldsOf = map[Format][]Field{
	List:     {Key},
	Combined: {URI, Path, IP, Key},
	JSON:     {Key, URI, Path, IP, Host},
}

func (t *Trace) detect() Format {
	for range detectLines {
		var l line
		if l, t.err = t.lines.next(); t.err != nil {
			break
		}
		l.text = bytes.Clone(l.text)
		t.peeked = append(t.peeked, l)
		if isJSONObject(l.text) {
			return JSON
		}
		if _, ok := splitCombined(l.text); ok {
			return Combined
		}
	}
	return List
}

// Next implements Source. A trace that ends without a single request gives an
// error that says why, in place of io.EOF.
func (t *Trace) Next() ([]byte, error) {
	for {
		l, err := t.nextLine()
		if err != nil {
			return nil, t.explain(err)
		}
		key, odd := t.parse(l)
		t.count(l.number, key, odd)
		if odd == nil {
			return key, nil
		}
	}
}

// Summary may be called at any time, even while Next waits for input.
func (t *Trace) Summary() Summary {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.summary
	s.Odd = append([]Odd{}, s.Odd...)
	return s
}

// Close releases the file. It leaves standard input open.
func (t *Trace) Close() error {
	if t.file == nil {
		return nil
	}
	return t.file.Close()
}

func (t *Trace) nextLine() (l line, err error) {
	if len(t.peeked) > 0 {
		l, t.peeked = t.peeked[0], t.peeked[1:]
		return l, nil
	}
	if t.err == nil {
		l, t.err = t.lines.next()
	}
	return l, t.err
}

func (t *Trace) parse(l line) (key []byte, odd error) {
	switch {
	case l.tooLong:
		return nil, errTooLong
	case len(l.text) == 0:
		return nil, errBlank
	case t.summary.Format == Combined:
		key, odd = combinedKey(l.text, t.summary.Field)
	case t.summary.Format == JSON:
		key, odd = jsonKey(l.text, t.summary.Field)
	default:
		key = l.text
	}
	if len(key) > maxKeyBytes {
		return nil, errTooLong
	}
	// Keys are sent as header values, which cannot hold these (RFC 9110, 5.5).
	for _, c := range key {
		if c < ' ' && c != '\t' || c == 0x7f {
			return nil, errControl
		}
	}
	return key, odd
}

func (t *Trace) count(number int64, key []byte, odd error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.summary
	if odd == nil {
		s.Requests++
		if len(key) == 0 {
			s.Keyless++
		} else if !utf8.Valid(key) {
			s.NotUTF8++
		}
		return
	}
	for i := range s.Odd {
		if s.Odd[i].Reason == odd.Error() {
			s.Odd[i].Lines++
			return
		}
	}
	s.Odd = append(s.Odd, Odd{Reason: odd.Error(), Lines: 1, FirstLine: number})
}

func (t *Trace) explain(err error) error {
	s := t.Summary()
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%s is cut short after line %d: %w", t.name, t.lines.number, err)
	case !errors.Is(err, io.EOF):
		return fmt.Errorf("%s, line %d: %w", t.name, t.lines.number+1, err)
	case s.Requests > 0:
		return io.EOF
	case len(s.Odd) > 0:
		return fmt.Errorf("%s has no keys in the %s format: %s", t.name, s.Format, s.Warning())
	}
	return fmt.Errorf("%s is empty", t.name)
}
