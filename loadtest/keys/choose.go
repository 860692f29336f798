package keys

import (
	"bytes"
	"fmt"
	"slices"
)

// choose settles where keys come from: the field that was asked for, or else the
// pool's sources if the log has any of them, or else the best that the log has.
func (t *Trace) choose(asked Field, pool []source) error {
	if t.summary.Format == List {
		if asked != "" && newSource(asked).Field != Key {
			return fmt.Errorf("is a list, which has no field %q: each line is a key", asked)
		}
		t.summary.Field = Key
		return nil
	}
	if asked != "" {
		t.sources = []source{newSource(asked)}
		if !t.gives(t.sources[0]) && t.readable {
			return fmt.Errorf("has no field %q in its first lines; as %s it has %s", asked, t.summary.Format, t.fields())
		}
		return nil
	}
	if t.table != nil && t.table.totals() != nil {
		return fmt.Errorf("has a column %q, so a row may stand for many requests: export a row for each, "+
			"or name the key's column with --trace-field to count each row once", t.table.totals())
	}

	held := slices.DeleteFunc(slices.Clone(pool), func(s source) bool { return !t.gives(s) })
	// What kwise routed by is nearer to a pool's key than a part of that key is.
	if len(held) > 0 && (len(held) == len(pool) || !t.keyed()) {
		t.sources = pool
		return nil
	}
	defaults := []Field{Key, URI, IP, Host}
	if t.summary.Format != CSV && t.summary.Format != JSON && len(pool) == 0 {
		defaults = defaults[1:]
	}
	for _, s := range pool {
		if !slices.ContainsFunc(held, func(h source) bool { return h.Field == s.Field }) {
			t.summary.Lacks = append(t.summary.Lacks, s.Field)
		}
	}
	for _, field := range defaults {
		// Looking for a key that is not there would hold up a slow pipe.
		if s := newSource(field); (field != Key || t.keyed()) && t.gives(s) {
			t.sources = []source{s}
			return nil
		}
	}
	if t.readable {
		return fmt.Errorf("has no field that is known to be a key; as %s it has %s: name one with --trace-field", t.summary.Format, t.fields())
	}
	t.sources = []source{newSource(URI)} // Next will say what is wrong with the lines
	return nil
}

// chooseTime takes the field that was named for the time, if there is one.
func (t *Trace) chooseTime(asked Field) error {
	switch {
	case asked == "":
		return nil
	case t.summary.Format != JSON && t.summary.Format != CSV:
		return fmt.Errorf("is in the %s format, and only JSON and CSV have a field to name for the time", t.summary.Format)
	}
	t.timeField = new(newSource(asked))
	if !t.gives(*t.timeField) && t.readable {
		return fmt.Errorf("has no field %q for the time in its first lines; as %s it has %s", asked, t.summary.Format, t.fields())
	}
	return nil
}

// sample is readableLines without the requests that are left out.
func (t *Trace) sample(yield func(*entry) bool) {
	for e := range t.readableLines {
		if t.leftOut(e) != nil {
			continue
		}
		t.readable = true
		if !yield(e) {
			return
		}
	}
}

// readableLines yields t.entry for each of the first lines that can be read.
func (t *Trace) readableLines(yield func(*entry) bool) {
	for i := 0; i < sampleLines && len(t.peek(i+1)) > i; i++ {
		if t.probe(t.read, t.peeked[i]) == nil && !yield(&t.entry) {
			return
		}
	}
}

// keyed reports whether the first request comes with a key of its own.
func (t *Trace) keyed() bool {
	for e := range t.sample {
		switch {
		case e.own || len(e.parts[roleKey].value) > 0 || e.row && e.named(&keyCell).name != nil:
			return true
		case len(e.parts[roleURI].value) > 0:
			return false
		}
	}
	return false
}

var keyCell = source{folded: []string{string(Key)}}

// gives reports whether the first lines have a source, and notes under what name.
func (t *Trace) gives(s source) bool {
	// Every request has a host, so a log that shows it now and then lacks it.
	with, without := 0, 0
	for e := range t.sample {
		c := e.find(&s)
		if len(c.value) > 0 || s.Field == Key && e.own {
			with++
		} else if s.Field == Host && len(e.parts[roleURI].value) > 0 {
			without++
		}
		if with > 0 && with >= without {
			if !e.own && len(c.name) > 0 && fold(string(c.name)) != fold(string(s.Field)) {
				t.names[s.Field] = string(c.name)
			}
			return true
		}
	}
	return false
}

// fields lists what --trace-field could name.
func (t *Trace) fields() string {
	var names [][]byte
	for _, field := range []Field{Key, URI, Path, IP, Host} {
		if t.gives(newSource(field)) {
			names = append(names, []byte(field))
		}
	}
	for e := range t.sample {
		for _, c := range e.cells {
			if len(names) < 100 && !slices.ContainsFunc(names, func(name []byte) bool { return bytes.Equal(name, c.name) }) {
				names = append(names, bytes.Clone(c.name))
			}
		}
	}
	if names == nil {
		return "nothing"
	}
	return quoteNames(names)
}
