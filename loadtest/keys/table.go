package keys

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
)

// separators are tried in this order. A space stands for any run of blanks.
const separators = "\t,;| "

var (
	errHeading   = errors.New("heading") // no request, and not odd either
	errOpenQuote = errors.New("a quote that is never closed")
)

// table reads delimited text, quoted as in RFC 4180.
type table struct {
	separator byte
	columns   [][]byte // their names, or else their numbers
	w3c       bool     // the extended log format of CloudFront and IIS
	numbered  bool     // a column was asked for by number, so rows may differ in length
	cells     [][]byte
}

// newTable takes the line that names the columns.
func newTable(text []byte, separator byte) *table {
	t := &table{separator: separator}
	if text, t.w3c = bytes.CutPrefix(text, []byte("#Fields:")); t.w3c {
		t.separator = ' '
	}
	if t.split(bytes.Clone(text)) {
		t.columns, t.cells = t.cells, nil
	}
	return t
}

// number names the columns by their numbers.
func (t *table) number() {
	for i := range t.columns {
		t.columns[i] = strconv.AppendInt(nil, int64(i+1), 10)
	}
}

func (t *table) read(text []byte, e *entry) error {
	if t.w3c && bytes.HasPrefix(text, []byte("#")) {
		if next := newTable(text, ' '); next.w3c {
			t.columns = next.columns
		}
		return errHeading
	}
	if !t.split(text) {
		return errOpenQuote
	}
	filled := len(t.cells)
	for filled > 0 && len(t.cells[filled-1]) == 0 {
		filled--
	}
	switch {
	case filled == 0:
		return errBlank
	case slices.EqualFunc(t.cells, t.columns, bytes.Equal):
		return errHeading // again, where files were joined
	case !t.numbered && filled > len(t.columns), 2*len(t.cells) < len(t.columns):
		return errColumns
	}
	for i, value := range t.cells[:min(len(t.cells), len(t.columns))] {
		e.add(t.columns[i], value)
	}
	e.interpret()
	e.row = true
	return nil
}

// split fills t.cells, and returns false if a quoted cell goes on in the next
// line. It leaves text as it is.
func (t *table) split(text []byte) bool {
	t.cells = t.cells[:0]
	ends, padding := string(t.separator), " \t"
	switch t.separator {
	case ' ':
		ends, text = " \t", bytes.TrimSpace(text)
	case '\t':
		padding = " "
	}
	for more := true; more; {
		var quoted []byte
		if text = bytes.TrimLeft(text, padding); !t.w3c && bytes.HasPrefix(text, []byte(`"`)) {
			end := closingQuote(text)
			if end < 0 {
				return false
			}
			quoted, text = bytes.ReplaceAll(text[1:end], []byte(`""`), []byte(`"`)), text[end+1:]
		}
		value := text
		end := bytes.IndexAny(text, ends)
		if more = end >= 0; more {
			value, text = text[:end], text[end+1:]
		}
		if quoted != nil {
			value = append(quoted, value...)
		}
		t.cells = append(t.cells, bytes.TrimSpace(value))
	}
	return true
}

func closingQuote(text []byte) int {
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			if i+1 == len(text) || text[i+1] != '"' {
				return i
			}
			i++
		}
	}
	return -1
}

// fits returns how many of some lines have as many cells as t has columns, and
// how many of them are not blank.
func (t *table) fits(lines []line) (fitting, all int) {
	for _, l := range lines {
		if len(l.text) == 0 || l.text[0] == '#' || !t.split(l.raw) {
			continue
		}
		for len(t.cells) > len(t.columns) && len(t.cells[len(t.cells)-1]) == 0 {
			t.cells = t.cells[:len(t.cells)-1]
		}
		if all++; len(t.cells) == len(t.columns) {
			fitting++
		}
	}
	return fitting, all
}

// named reports whether the columns could be names, rather than values.
func (t *table) named() bool {
	return len(t.columns) > 0 && !slices.ContainsFunc(t.columns, func(name []byte) bool {
		return len(name) > 64 || bytes.ContainsAny(name, `"{=`) || len(name) > 0 && (isNumber(name[:1]) || isTarget(name))
	})
}

// recognised counts the columns that have a role, or hold one of the sources.
func (t *table) recognised(sources []source) (withRole, wanted int) {
	var e entry
	for _, name := range t.columns {
		e.reset()
		e.add(name, name)
		if m, known := meanings[string(e.cells[0].folded)]; known && m.role != roleQuery {
			withRole++
		}
		if slices.ContainsFunc(sources, func(s source) bool { return len(e.named(&s).value) > 0 }) {
			wanted++
		}
	}
	return withRole, wanted
}

// totals returns a column which says that a row stands for many requests.
func (t *table) totals() []byte {
	for _, name := range t.columns {
		if slices.Contains([]string{"count", "hits", "requests", "requestcount", "views", "pageviews"}, fold(string(name))) {
			return name
		}
	}
	return nil
}
