package keys

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"
)

const (
	// maxKeyBytes keeps a key small enough to send in a request head.
	maxKeyBytes = 16 << 10
	// maxPeekedBytes bounds the lines that are held to detect a format.
	maxPeekedBytes = 16 << 20
	// maxRowLines bounds the lines that one row of a table can span.
	maxRowLines = 100
)

// TraceOptions says how to read a trace. Names may be in any letter case.
type TraceOptions struct {
	// Format is detected from the first lines when it is empty or "auto".
	Format Format
	// Field defaults to the first of Key, URI, IP and Host that a log has. Only
	// JSON and CSV default to Key, and a list has nothing else.
	Field Field

	// Pool, if set, leaves out the lines of kwise's own log that are not this pool's.
	// Its letter case matters. Other logs are read whole.
	Pool string
	// Broadcast lists methods with spaces between, as in "PURGE BAN". Their requests are
	// left out, since a pool sends them to every backend and does not count them as load.
	Broadcast string

	// Time names the column or JSON member that holds a request's time, if that has
	// none of the usual names. Dates is needed where no day is above 12.
	Time  Field
	Dates DateOrder
}

// Trace is a Source that replays a file. It may be compressed with gzip, be
// in UTF-8 or UTF-16, and have any line ending. Lines that yield no key are
// skipped and counted in the Summary.
type Trace struct {
	name        string
	file        *os.File // nil unless Open opened it
	lines       lineReader
	peeked      []line // read ahead, and not yet returned
	peekedBytes int
	err         error // that ended the input

	read     func(text []byte, e *entry) error // nil for a list
	table    *table                            // of read, if the format is CSV
	entry    entry
	readable bool // read has understood a line
	requests bool // a line has had a URI

	sources []source
	keyless bool             // the pool reads none
	names   map[Field]string // what the log calls them

	broadcast []string
	timeField *source // nil unless one was named
	clock     clock
	current   int64 // the number of the line that Next last returned

	mu      sync.Mutex
	summary Summary
	uses    []sourceUse // of sources
}

type sourceUse struct{ tried, found bool }

// Open starts reading the trace at path, or stdin if path is "-". It refuses a
// file that has a structure which it does not understand.
func Open(path string, stdin io.Reader, opts TraceOptions) (*Trace, error) {
	return OpenForPool(path, stdin, opts, nil)
}

// OpenForPool is Open for a pool with these key sources, of which the first
// present wins. They choose the field unless opts does. The Summary names those
// that the log lacks; if that is all of them, its default field stands in.
func OpenForPool(path string, stdin io.Reader, opts TraceOptions, key []Field) (*Trace, error) {
	t := &Trace{name: "standard input", names: map[Field]string{}}
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		t.name, t.file, stdin = path, file, file
	}
	if err := t.start(stdin, opts, key); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (t *Trace) start(r io.Reader, opts TraceOptions, key []Field) error {
	format := Format(strings.ToLower(string(opts.Format)))
	if format == "auto" {
		format = ""
	}
	if format != "" && !slices.Contains(Formats(), format) {
		return fmt.Errorf("unknown trace format %q: use auto, %s", opts.Format, join(Formats()))
	}
	t.summary.Pool, t.broadcast, t.clock.order = opts.Pool, strings.Fields(opts.Broadcast), DateOrder(strings.ToLower(string(opts.Dates)))
	if t.clock.order != "" && orderedLayouts[t.clock.order] == nil {
		return fmt.Errorf("unknown order of dates %q: use %s or %s", opts.Dates, DayFirst, MonthFirst)
	}
	decoded, err := decode(r)
	if err != nil {
		return fmt.Errorf("%s: %w", t.name, err)
	}
	t.lines.r, t.summary.Format = bufio.NewReaderSize(decoded, 64<<10), format

	if opts.Field != "" {
		key = []Field{opts.Field}
	} else if t.keyless = slices.Equal(key, []Field{None}); t.keyless {
		key = nil
	}
	var wanted []source
	for _, field := range key {
		wanted = append(wanted, newSource(field))
	}
	if format != List {
		err = t.detect(format, wanted)
	}
	if err == nil && t.read != nil {
		t.skipToPool()
	}
	if err == nil {
		err = t.choose(opts.Field, wanted)
	}
	if err == nil {
		err = t.chooseTime(opts.Time)
	}
	if err != nil {
		return fmt.Errorf("%s %w", t.name, err)
	}
	t.uses = make([]sourceUse, len(t.sources))
	return nil
}

// peek returns the next n lines, or as many as there are and may be held.
func (t *Trace) peek(n int) []line {
	for len(t.peeked) < n && t.peekedBytes < maxPeekedBytes && t.err == nil {
		var l line
		if l, t.err = t.lines.next(); t.err == nil {
			l.raw = bytes.Clone(l.raw)
			l.text = bytes.TrimSpace(l.raw)
			t.peeked, t.peekedBytes = append(t.peeked, l), t.peekedBytes+len(l.raw)
		}
	}
	return t.peeked[:min(n, len(t.peeked))]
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
		if errors.Is(odd, errHeading) {
			continue
		}
		t.count(l.number, key, odd)
		if odd == nil {
			t.current = l.number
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
	s.Lacks = slices.Clone(s.Lacks)
	s.Pools = maps.Clone(s.Pools)
	if s.Pools == nil {
		s.Pool = ""
	}
	var found []Field
	for i, use := range t.uses {
		if field := t.sources[i].Field; use.found || len(t.uses) == 1 {
			found = append(found, field)
		} else if use.tried {
			s.Lacks = append(s.Lacks, field)
		}
	}
	s.Field = cmp.Or(Field(join(found)), s.Field)
	if t.keyless {
		s.Field = None
	}
	s.Column = t.names[s.Field]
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
		t.peekedBytes -= len(l.raw)
		return l, nil
	}
	if t.err == nil {
		l, t.err = t.lines.next()
	}
	return l, t.err
}

// readRequest fills t.entry, and says why if the line is odd or left out.
func (t *Trace) readRequest(l line) error {
	switch {
	case l.tooLong:
		return errTooLong
	case len(l.text) == 0:
		return errBlank
	case t.read == nil:
		return nil
	}
	if err := t.readEntry(l); err != nil {
		return err
	}
	if t.entry.pooled {
		t.countPool(t.entry.pool)
	}
	return t.leftOut(&t.entry)
}

func (t *Trace) parse(l line) (key []byte, odd error) {
	if odd = t.readRequest(l); odd != nil {
		return nil, odd
	}
	key = l.text
	if t.read != nil {
		key, odd = t.findKey()
	}
	switch {
	case len(key) > maxKeyBytes:
		return nil, errTooLong
	case slices.ContainsFunc(key, func(c byte) bool { return isControl(rune(c)) }):
		return nil, errControl
	case t.summary.Format == JSON && !utf8.Valid(key):
		return nil, errNotUTF8 // and so may still hold escapes
	case t.keyless:
		return nil, odd
	}
	return key, odd
}

// isControl finds what a header value, as which keys are sent, cannot hold
// (RFC 9110, 5.5).
func isControl(c rune) bool { return c < ' ' && c != '\t' || c == 0x7f }

func (t *Trace) readEntry(l line) error {
	t.entry.reset()
	if t.table == nil {
		return t.read(unwrapDocker(l.text), &t.entry)
	}
	err := t.read(l.raw, &t.entry)
	if !errors.Is(err, errOpenQuote) {
		return err
	}
	// The next lines are taken only if they close the quote, so that a stray one
	// costs its own row alone.
	row := bytes.Clone(l.raw)
	for n := 1; n < maxRowLines && len(row) < maxLineBytes && len(t.peek(n)) == n; n++ {
		next := t.peeked[n-1].raw
		if row = append(append(row, '\n'), next...); bytes.IndexByte(next, '"') < 0 {
			continue
		}
		if err := t.read(row, &t.entry); err == nil {
			for range n {
				_, _ = t.nextLine()
			}
			return nil
		} else if !errors.Is(err, errOpenQuote) {
			break
		}
	}
	return err
}

// findKey returns an empty key for a request that has none of the sources.
func (t *Trace) findKey() ([]byte, error) {
	e := &t.entry
	request := len(e.parts[roleURI].value) > 0
	t.requests = t.requests || request

	t.mu.Lock()
	defer t.mu.Unlock()
	named := false
	for i := range t.sources {
		s := &t.sources[i]
		// Events name addresses and hosts too.
		if t.requests && !request && !e.row && (s.Field == IP || s.Field == Host) {
			return nil, errNoRequest
		}
		c := e.find(s)
		if t.uses[i].tried = true; len(c.value) > 0 {
			t.uses[i].found = true
			return c.value, nil
		}
		named = named || c.name != nil
	}
	switch last := t.sources[len(t.sources)-1].Field; {
	case last == Key && !e.own && !e.row && e.named(&keyCell).name == nil:
		return nil, errNotOwn
	case last == URI || last == Path || last != Key && !request && !e.row && !named:
		return nil, errNoRequest
	}
	return nil, nil
}

func (t *Trace) count(number int64, key []byte, odd error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.summary
	switch {
	case errors.Is(odd, errOtherPool):
		s.OtherPools++
		return
	case errors.Is(odd, errBroadcast):
		s.Broadcasts++
		return
	case odd == nil:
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
	case s.Broadcasts > 0:
		return fmt.Errorf("%s has only requests that are broadcast (%s), and those are no backend's load", t.name, join(t.broadcast))
	case s.OtherPools > 0:
		return fmt.Errorf("%s has no request for the pool %q, but %s: if the log has another name for the pool, give that with --trace-pool",
			t.name, s.Pool, s.describePools())
	case len(s.Odd) > 0:
		return fmt.Errorf("%s has no keys in the %s format: %s", t.name, s.Format, s.Warning())
	case t.table != nil:
		return fmt.Errorf("%s has a heading and no rows", t.name)
	}
	return fmt.Errorf("%s is empty", t.name)
}
