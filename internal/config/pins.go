package config

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"gopkg.in/yaml.v3"

	"kwise/balancer"
	"kwise/proxy"
)

// These bound all the pins files of a config together.
const (
	maxPins     = 5_000_000
	maxPinBytes = 512 << 20
)

// maxPinLine bounds a row of a pins file.
const maxPinLine = 64 << 10

// decodePins takes a mapping from keys to backends, or the name of a file.
func decodePins(v value, p *proxy.Pool) {
	mark(v, &p.Balancer.Pins)
	backends, idle := backendNames(p), idlePins{p.Keys, map[string]*idleCount{}}
	if v.node.Kind != yaml.ScalarNode || isNull(v.node) {
		for _, e := range v.entries("a mapping from keys to backends, or the name of a file") {
			e.key = v.key // a pinned key may be a credential
			name, ok := e.text()
			if !ok {
				continue
			}
			pin := balancer.Pin{Key: e.name, Backend: name}
			if err := backends.check(pin); err != nil {
				e.fail("%s", v.src.hide(err.Error()))
			}
			p.Balancer.Pins = append(p.Balancer.Pins, pin)
			idle.note(pin.Key, e.line)
		}
		idle.report(v, "")
		return
	}

	name, ok := v.text()
	if !ok {
		return
	}
	path := v.src.input(name)
	data, err := readText(path, maxPinBytes)
	if v.src.pinBytes += len(data); v.src.pinBytes > maxPinBytes {
		err = fmt.Errorf("the pins files together pass the limit of %s", formatSize(maxPinBytes))
	}
	if err != nil {
		v.fail("%s: %v", v.src.hide(path), err)
		return
	}
	pins, line, err := parsePins(data, backends, maxPins-v.src.pins, idle.note)
	if err != nil {
		v.fail("%s", v.src.hide(fmt.Sprintf("%s:%d: %v", path, line, err)))
	}
	idle.report(v, path)
	v.src.pins += len(pins)
	p.Balancer.Pins = pins
}

// pinTargets is what a pool's pins may name.
type pinTargets struct {
	names     map[string]bool
	discovery bool
}

func backendNames(p *proxy.Pool) pinTargets {
	t := pinTargets{map[string]bool{}, p.Discovery.Name != ""}
	for _, b := range p.Backends {
		t.names[cmp.Or(b.Name, b.Address)] = true
	}
	return t
}

// has accepts any host:port where DNS may yet find it.
func (t pinTargets) has(name string) bool {
	if t.names[name] || !t.discovery {
		return t.names[name]
	}
	_, err := parseListen(name)
	return err == nil && !strings.ContainsAny(name, " \t,;")
}

// check quotes neither column, since swapped columns put a key in the second.
func (t pinTargets) check(pin balancer.Pin) error {
	switch {
	case pin.Key == "":
		return errors.New("the key is empty")
	case t.has(pin.Backend):
		return nil
	case t.has(pin.Key):
		return errors.New("the key and the backend are the wrong way round")
	case t.discovery:
		return errors.New("the backend is neither one of the pool's nor a host:port that DNS could find")
	}
	names := slices.Sorted(maps.Keys(t.names))
	advice := cmp.Or(suggest(pin.Backend, names), "; it has "+clip(strings.Join(names, ", ")))
	return errors.New("the pool has no backend of this name" + advice)
}

// parsePins reads CSV rows of a key and a backend, at most limit of them, and
// tells note of each. An error comes with its line.
func parsePins(data []byte, backends pinTargets, limit int, note func(key string, line int)) (pins []balancer.Pin, line int, err error) {
	if !bytes.Contains(data, []byte("\n")) {
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	for content := range bytes.Lines(data) {
		switch line++; {
		case !utf8.Valid(content):
			return nil, line, errors.New("this line is not UTF-8; save the file as UTF-8")
		case len(content) > maxPinLine:
			return nil, line, fmt.Errorf("this line is longer than the limit of %s", formatSize(maxPinLine))
		}
	}

	type seen struct{ index, line int32 }
	pins = make([]balancer.Pin, 0, min(line, limit))
	first := make(map[string]seen, cap(pins))
	for rows := newPinReader(data, separator(data, backends)); ; {
		pin, line, err := rows.next()
		switch {
		case errors.Is(err, io.EOF) && !rows.started:
			// A failed export must not unpin every key at the next reload.
			return nil, 1, errors.New("the file is empty; to pin nothing, write the heading key,backend")
		case errors.Is(err, io.EOF):
			return pins, 0, nil
		case err == nil:
			err = backends.check(pin)
		}
		if err != nil && len(pins) == 0 && !rows.headed {
			err = fmt.Errorf("%w. If this line is a heading, name the columns key and backend: other headings are read as pins", err)
		}
		if err != nil {
			return nil, line, err
		}
		switch earlier, repeated := first[pin.Key]; {
		case repeated && pins[earlier.index] != pin:
			return nil, line, fmt.Errorf("line %d pins the same key to another backend", earlier.line)
		case repeated:
		case len(pins) == limit:
			return nil, line, fmt.Errorf("the pins files together pass the limit of %d pins", maxPins)
		default:
			first[pin.Key] = seen{int32(len(pins)), int32(line)}
			pins = append(pins, pin)
			note(pin.Key, line)
		}
	}
}

// separator returns the one that makes most sense of the first row.
func separator(data []byte, backends pinTargets) rune {
	var splits []rune
	for _, sep := range "\t,; " {
		rows := newPinReader(data, sep)
		pin, _, err := rows.next()
		if rows.headed || err == nil && backends.has(pin.Backend) {
			return sep
		}
		if err == nil {
			splits = append(splits, sep)
		}
	}
	return append(splits, ',')[0]
}

// pinReader reads rows of a key and a backend, or of what a heading lists.
type pinReader struct {
	csv                 *csv.Reader
	started, headed     bool
	key, backend, width int // columns
}

func newPinReader(data []byte, separator rune) *pinReader {
	r := csv.NewReader(bytes.NewReader(data))
	r.Comma, r.Comment = separator, '#'
	r.FieldsPerRecord, r.ReuseRecord = -1, true
	// Trimming would swallow the tab after an empty field.
	r.TrimLeadingSpace = separator != '\t'
	return &pinReader{csv: r, backend: 1, width: 2}
}

// next returns the next pin and its line.
func (r *pinReader) next() (balancer.Pin, int, error) {
	for {
		row, err := r.csv.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return balancer.Pin{}, bad.StartLine, fmt.Errorf(`%w; put quotes around the field and write each " in it twice`, bad.Err)
		}
		if err != nil {
			return balancer.Pin{}, 0, err
		}
		line, _ := r.csv.FieldPos(0)
		for i := range row {
			row[i] = strings.TrimSpace(row[i])
		}
		for len(row) > 0 && row[len(row)-1] == "" {
			row = row[:len(row)-1]
		}
		switch {
		case len(row) == 0 || r.takeHeading(row):
		case len(row) <= max(r.key, r.backend) || len(row) > r.width:
			return balancer.Pin{}, line, fmt.Errorf("want %d fields separated by %q, for a key and a backend; got %d", r.width, r.csv.Comma, len(row))
		default:
			return balancer.Pin{Key: row[r.key], Backend: row[r.backend]}, line, nil
		}
	}
}

// takeHeading reports whether row is the first, and names both columns.
func (r *pinReader) takeHeading(row []string) bool {
	if r.started {
		return false
	}
	r.started = true
	column := func(name string) int {
		return slices.IndexFunc(row, func(field string) bool { return strings.EqualFold(field, name) })
	}
	if key, backend := column("key"), column("backend"); key >= 0 && backend >= 0 {
		r.headed, r.key, r.backend, r.width = true, key, backend, len(row)
	}
	return r.headed
}
