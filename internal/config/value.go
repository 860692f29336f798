package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"
)

// value is a YAML node and its place in the file. Decoding reports problems
// to the source and carries on, so that one run finds several.
type value struct {
	src  *source
	node *yaml.Node
	place
}

// A decoder stores a value in the field that it was made for.
type decoder func(value)

// keys is the whole vocabulary of one mapping.
type keys map[string]decoder

func (v value) fail(format string, args ...any) { v.src.fail(v.place, format, args...) }

// mark records that v sets the field that ptr points to.
func mark[T any](v value, ptr *T) { v.src.places[ptr] = v.place }

func (v value) at(n *yaml.Node, line int, key string) value {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	return value{v.src, n, place{line, key}}
}

func (v value) isMapping() bool { return v.node.Kind == yaml.MappingNode }

// want reports that v has the wrong shape. A scalar is not quoted, as it may
// be a secret.
func (v value) want(what string) {
	got := "a single value"
	switch {
	case v.isMapping():
		got = "a mapping"
	case v.node.Kind == yaml.SequenceNode:
		got = "a list"
	case isNull(v.node):
		got = "nothing"
	}
	v.fail("want %s, got %s", what, got)
}

// entry is one key of a mapping, and its value.
type entry struct {
	name string
	value
}

// entries returns a mapping's own keys in order, then those that it merges
// with <<. A key with nothing after it counts as an empty mapping.
func (v value) entries(what string) []entry {
	if !v.isMapping() {
		if !isNull(v.node) {
			v.want(what)
		}
		return nil
	}
	var own, merged []entry
	lines := map[string]int{}
	for pair := range slices.Chunk(v.node.Content, 2) {
		key := v.at(pair[0], pair[0].Line, v.key)
		name := key.node.Value
		switch first, repeated := lines[name]; {
		case key.node.Kind != yaml.ScalarNode:
			key.want("a name as key")
		case repeated:
			key.fail("%q is given twice; the first is on line %d", clip(name), first)
		case key.node.Tag == "!!merge":
			for _, from := range v.at(pair[1], key.line, v.key).items() {
				merged = append(merged, from.entries("a mapping to merge")...)
			}
		default:
			lines[name] = key.line
			own = append(own, entry{name, v.at(pair[1], key.line, join(v.key, clip(name)))})
		}
	}
	for _, e := range merged {
		if _, overridden := lines[e.name]; !overridden {
			lines[e.name] = e.line
			own = append(own, e)
		}
	}
	return own
}

// items returns the elements of a list. Anything else is a list of one.
func (v value) items() []value {
	if isNull(v.node) {
		return nil
	}
	if v.node.Kind != yaml.SequenceNode {
		return []value{v}
	}
	items := make([]value, len(v.node.Content))
	for i, n := range v.node.Content {
		items[i] = v.at(n, n.Line, fmt.Sprintf("%s[%d]", v.key, i))
	}
	return items
}

// mapping decodes v's entries by their keys, and returns those it found.
func (v value) mapping(known keys, required ...string) map[string]value {
	names := slices.Sorted(maps.Keys(known))
	problems := len(v.src.problems)
	found := map[string]value{}
	for _, e := range v.entries("a mapping with the keys " + strings.Join(names, ", ")) {
		if v.src.givenUp() {
			break
		}
		if decode, ok := known[e.name]; ok {
			found[e.name] = e.value
			decode(e.value)
			continue
		}
		advice := cmp.Or(elsewhere(e.name), suggest(e.name, names), "; the keys here are "+strings.Join(names, ", "))
		v.src.fail(place{e.line, v.key}, "unknown key %q%s", clip(e.name), advice)
	}
	// A key that is missing because it is misspelt is one problem, not two.
	for _, name := range required {
		if _, ok := found[name]; !ok && len(v.src.problems) == problems {
			v.fail("%q is required", name)
		}
	}
	return found
}

// elsewhere explains the keys that people look for and that do not exist.
func elsewhere(name string) string {
	switch name {
	case "secret":
		return "; a secret stays out of the config: set " + secretVariable + " or a pool's hash.secret_file"
	case "token":
		return "; the token stays out of the config: set " + tokenVariable + " or admin.token_file"
	case "pins_file":
		return "; give the file's name as the value of a pool's pins"
	}
	return ""
}

// section decodes a mapping whose keys set the fields of *dst.
func section[T any](dst *T, known keys, required ...string) decoder {
	return func(v value) {
		mark(v, dst)
		v.mapping(known, required...)
	}
}

// list decodes each item into its own element of *dst.
func list[T any](dst *[]T, element func(*T) decoder) decoder {
	return func(v value) {
		mark(v, dst)
		items := v.items()
		*dst = make([]T, len(items))
		for i, item := range items {
			if v.src.givenUp() {
				return
			}
			mark(item, &(*dst)[i])
			element(&(*dst)[i])(item)
		}
	}
}

// nonEmptyList is a list for a field where an empty one selects the default.
func nonEmptyList[T any](dst *[]T, element func(*T) decoder) decoder {
	return func(v value) {
		if list(dst, element)(v); len(*dst) == 0 {
			v.fail("is empty; leave the key out for the default")
		}
	}
}

// verbatim returns a scalar with its variables expanded.
func (v value) verbatim() (string, bool) {
	if v.node.Kind != yaml.ScalarNode || isNull(v.node) {
		v.want("a value")
		return "", false
	}
	if v.node.Style&yaml.TaggedStyle != 0 && !slices.Contains([]string{"!!str", "!!int", "!!float", "!!bool"}, v.node.Tag) {
		v.fail("YAML tags are not supported; put quotes around a value that starts with !")
		return "", false
	}
	s, err := v.src.expand(v.node.Value)
	if err != nil {
		v.fail("%v", err)
	}
	return s, err == nil
}

// text returns a scalar that must not be blank, expanded and trimmed.
func (v value) text() (string, bool) {
	s, ok := v.verbatim()
	if s = strings.TrimSpace(s); ok && s == "" {
		v.fail("is empty; give a value or leave the key out")
	}
	return s, s != ""
}

// scalar decodes text with parse, whose errors must not quote their input:
// the message shows the file's own text, in which variables are not expanded.
func scalar[T any](dst *T, parse func(string) (T, error)) decoder {
	return func(v value) {
		mark(v, dst)
		s, ok := v.text()
		if !ok {
			return
		}
		parsed, err := parse(s)
		if err != nil {
			v.fail("%q %s", clip(withoutUserinfo(v.node.Value)), err)
			return
		}
		*dst = parsed
	}
}

// withoutUserinfo drops the name and password from what may be a URL.
func withoutUserinfo(s string) string {
	if i := strings.LastIndexByte(s, '@'); i > 0 {
		return "..." + s[i:]
	}
	return s
}
