package keys

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// Format is a layout of trace lines.
type Format string

// The trace formats.
const (
	List     Format = "list"     // one key a line
	Combined Format = "combined" // common or combined access log, with any further fields
	HAProxy  Format = "haproxy"  // its HTTP, TCP and default logs
	Envoy    Format = "envoy"    // its default log, and Istio's
	AWS      Format = "aws"      // Application, Classic and Network Load Balancers
	JSON     Format = "json"     // an object a line, as kwise, Caddy and many others write
	CSV      Format = "csv"      // columns, whatever separates them
)

// lineReaders take a line apart, and may overwrite it. Combined comes after the
// formats that could pass for it.
var lineReaders = []struct {
	Format
	read func(text []byte, e *entry) error
}{{HAProxy, readHAProxy}, {Envoy, readEnvoy}, {AWS, readAWS}, {Combined, readCombined}, {JSON, readJSON}}

// Formats lists the formats that a trace can have.
func Formats() []Format { return []Format{List, Combined, HAProxy, Envoy, AWS, JSON, CSV} }

const (
	// detectLines is how far a log line or a heading is looked for before a
	// trace is taken to be a list. A log may open with a banner or half a line.
	detectLines = 16
	// sampleLines is how far a request, or a field, is looked for in what is
	// plainly no list. A server may have much to say when it starts.
	sampleLines = 1000
)

// detect settles the format, among those that only allows if it is set. wanted
// are the fields that were asked for.
func (t *Trace) detect(only Format, wanted []source) error {
	if first := t.peek(1); only == "" && len(first) > 0 && jsonDocument.Match(first[0].text) {
		return errors.New("is a JSON array or indented JSON, and a log has one object a line: convert it with jq -c")
	}
	for i := 0; i < detectLines || i < sampleLines && (t.read != nil || wordy(t.peek(detectLines))); i++ {
		if len(t.peek(i+1)) == i {
			break
		}
		if (only == "" || only == CSV) && t.read == nil && i < detectLines && t.takeHeading(i, wanted, only == CSV) {
			return nil
		}
		for _, r := range lineReaders {
			if only != "" && only != r.Format || t.probe(r.read, t.peeked[i]) != nil {
				continue
			}
			// A line without a request settles nothing: the events around an
			// access log may be in another format.
			request := len(t.entry.parts[roleURI].value) > 0 || len(t.entry.parts[roleKey].value) > 0 ||
				slices.ContainsFunc(wanted, func(s source) bool { return len(t.entry.find(&s).value) > 0 })
			if request || t.read == nil {
				t.summary.Format, t.read = r.Format, r.read
			}
			if request {
				return nil
			}
		}
	}
	for _, r := range lineReaders {
		if r.Format == only {
			t.summary.Format, t.read = r.Format, r.read
		}
	}
	if t.read != nil {
		return nil
	}
	return t.detectUnnamed(only, wanted)
}

var jsonDocument = regexp.MustCompile(`^(\{|\[|\[\s*\{\s*(".*)?|\[\s*".*",.*)$`)

// probe reads a copy of a line into t.entry.
func (t *Trace) probe(read func([]byte, *entry) error, l line) error {
	t.entry.reset()
	if t.table != nil {
		return read(l.raw, &t.entry)
	}
	return read(unwrapDocker(bytes.Clone(l.text)), &t.entry)
}

// takeHeading reports whether line i names the columns of the lines below it.
func (t *Trace) takeHeading(i int, wanted []source, surely bool) bool {
	for _, separator := range []byte(separators) {
		table := newTable(t.peeked[i].raw, separator)
		withRole, asked := table.recognised(wanted)
		// Words are no heading just because one of them is "key" or "host".
		if !table.w3c && (len(table.columns) < 2 || !table.named() || asked == 0 && (withRole == 0 || separator == ' ' && withRole < 2)) {
			continue
		}
		if fitting, all := table.fits(t.peek(i + detectLines)[i+1:]); table.w3c || 2*fitting >= max(all, 1) || all == 0 && i == 0 {
			t.useTable(table, i+1)
			return true
		}
	}
	// One column differs from a list only in its first line.
	table := newTable(t.peeked[i].raw, ',')
	if withRole, asked := table.recognised(wanted); i == 0 && len(table.columns) == 1 && withRole+asked > 0 {
		spreadsheet := strings.HasSuffix(strings.TrimSuffix(strings.ToLower(t.name), ".gz"), ".csv")
		if surely || spreadsheet || asked > 0 || most(t.peek(detectLines)[1:], isTargetOrAddress) {
			t.useTable(table, 1)
			return true
		}
	}
	return false
}

func isTargetOrAddress(text []byte) bool {
	text = bytes.Trim(text, `"`)
	_, err := netip.ParseAddr(string(text))
	return err == nil || isTarget(text)
}

// useTable reads rows from the peeked line first on.
func (t *Trace) useTable(table *table, first int) {
	for _, l := range t.peeked[:max(first-1, 0)] {
		if !table.w3c {
			t.count(l.number, nil, errAboveHeading)
		}
	}
	t.summary.Format, t.table, t.read, t.peeked = CSV, table, table.read, t.peeked[first:]
}

// detectUnnamed settles a trace with no known line and no known heading. It is
// a list unless it has a structure, each line of which would pass for a new key.
func (t *Trace) detectUnnamed(only Format, wanted []source) error {
	const orList = "; if each whole line is a key, give --trace-format list"
	sample := t.peek(detectLines)
	numbered := len(wanted) == 1 && isNumber([]byte(wanted[0].Field))
	table := commonColumns(sample, numbered || only == CSV)
	switch {
	case table != nil && numbered:
		if table.numbered = true; table.headed {
			t.useTable(table.table, table.line+1)
		} else {
			table.number()
			t.useTable(table.table, 0)
		}
		return nil
	case most(sample, func(text []byte) bool { return bytes.ContainsFunc(text, isControl) }):
		return errors.New("is not text: export its keys as lines or as CSV")
	case most(sample, almostJSON.Match):
		return errors.New("looks like JSON, but its lines are not valid objects" + orList)
	case most(sample, markup.Match):
		return errors.New("looks like XML or HTML: export its keys as lines or as CSV" + orList)
	case table != nil && table.named() && table.headed:
		return fmt.Errorf("has the columns %s: name the key's with --trace-field%s", quoteNames(table.columns), orList)
	case table != nil:
		return fmt.Errorf("has %d columns separated by %q, and no heading that names a key: give the key's number with --trace-field%s",
			len(table.columns), table.separator, orList)
	case only == CSV && len(sample) > 0:
		return errors.New("has neither a heading that names a key nor the same number of columns in each line")
	case most(sample, logLike):
		return fmt.Errorf("looks like a log, but is in none of the formats %s: number the word that is the key with --trace-field%s",
			join(Formats()[1:]), orList)
	}
	t.summary.Format = List
	return nil
}

// unnamedTable is columns of which none is known by its name.
type unnamedTable struct {
	*table
	line int // of the sample, from which the columns were taken

	// headed says that the first row is unlike the others, and so is safe to
	// show: it holds no digit, and they do.
	headed bool
}

// commonColumns returns the columns that nearly all lines have, or nil. Unless
// it is told that there are some, it passes over what keys often hold.
func commonColumns(sample []line, surely bool) *unnamedTable {
	hasDigit := func(text []byte) bool { return bytes.ContainsAny(text, "0123456789") }
	for _, separator := range []byte(separators) {
		// A title may come first.
		for i, l := range sample[:min(len(sample), 4)] {
			table := newTable(l.raw, separator)
			fitting, all := table.fits(sample[i:])
			headed := !hasDigit(l.text) && most(sample[i+1:], hasDigit)
			switch width := len(table.columns); {
			case width < 2 || len(newTable(l.text, separator).columns) < 2:
			case surely && (separator == ' ' || 4*fitting >= 3*all):
				return &unnamedTable{table, i, headed}
			case separator == ' ' || fitting < 2 || 4*fitting < 3*all || 4*all < 3*len(nonBlank(sample)):
			case headed || !oneKey(l.text, separator, width):
				return &unnamedTable{table, i, headed}
			}
		}
	}
	return nil
}

// oneKey recognises URLs, cookies, names, user agents and two-part keys.
func oneKey(text []byte, separator byte, width int) bool {
	first, rest, _ := bytes.Cut(text, []byte{separator})
	switch {
	case separator == '\t' || clockTime.Match(text):
		return false
	case separator == '|':
		return width == 2
	}
	return bytes.ContainsAny(first, "?=(") || bytes.Contains(rest, []byte("=")) && isTarget(first) ||
		width == 2 && bytes.HasPrefix(rest, []byte(" "))
}

var (
	almostJSON = regexp.MustCompile(`^[\[{].*["']\s*[:,]|^"[^"]+": `)
	markup     = regexp.MustCompile(`^<.*(</|/>|\?>|=")|^</?\w+>$`)
	clockTime  = regexp.MustCompile(`(^|[\sT\[,;|=]|\d{4}:)[0-2]?\d:[0-5]\d:[0-5]\d([^:]|$)`)
	logMarks   = regexp.MustCompile(`\S\s.*\b(GET|POST|PUT|HEAD)\s"?(/|http)|HTTP/\d\S*\s|^\d+(\.\d+)?\s+/|^1\d{9}(\.\d+|\d{3})?\s|^\d+(\.\d+){3}\s.*/|(\b\w+=\S*[^;\s]\s+){2}\w+=`)
)

// logLike looks for a time among other things, a request among other things, a
// count before a path, or several name=value pairs.
func logLike(text []byte) bool {
	words := bytes.Fields(text)
	return logMarks.Match(text) || clockTime.Match(text) && (len(words) > 2 || len(words) == 2 && !clockTime.Match(words[1]))
}

func wordy(sample []line) bool {
	return most(sample, func(text []byte) bool { return bytes.Count(text, []byte(" ")) >= 2 })
}

func nonBlank(sample []line) []line {
	return slices.DeleteFunc(slices.Clone(sample), func(l line) bool { return len(l.text) == 0 })
}

// most reports whether over half of the lines that are not blank pass a test.
func most(sample []line, test func(text []byte) bool) bool {
	sample = nonBlank(sample)
	all := len(sample)
	return 2*len(slices.DeleteFunc(sample, func(l line) bool { return !test(l.text) })) > all
}

func quoteNames(names [][]byte) string {
	const shown = 40
	var quoted []string
	for _, name := range names[:min(len(names), shown)] {
		quoted = append(quoted, fmt.Sprintf("%.64q", name))
	}
	if len(names) > shown {
		quoted = append(quoted, "...")
	}
	return strings.Join(quoted, ", ")
}

func join[T ~string](names []T) string {
	var all []string
	for _, name := range names {
		all = append(all, string(name))
	}
	return strings.Join(all, ", ")
}
