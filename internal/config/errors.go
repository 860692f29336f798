package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"

	"kwise/internal/disk"
	"kwise/internal/text"
	"kwise/proxy"
)

const (
	maxProblems = 10 // reported at once
	maxQuoted   = 80 // bytes of the file's text in a message

	// A variable's value is hidden in messages from this length on. Shorter
	// ones are no secrets, and would match the messages' own words.
	minHidden = 6
)

// source is a config file: what is wrong with it, and where its settings are.
type source struct {
	path      string
	lookupEnv func(string) (string, bool)
	files     *disk.Watch

	// places maps a pointer to a field of the Config to where it was set.
	places map[any]place

	// variables holds the environment variables that were expanded.
	variables map[string]string
	expanded  int // bytes that they added

	pins, pinBytes int // read from files so far
	problems       []error
	doubts         []doubt
}

// place is a position in the file. A line of 0 is unknown.
type place struct {
	line int
	key  string // such as pools.web.backends[1].weight
}

func (s *source) describe(at place, cause string) error {
	where := s.path
	if at.line > 0 {
		where += ":" + strconv.Itoa(at.line)
	}
	if at.key != "" {
		where += ": " + at.key
	}
	return errors.New(text.Printable(where + ": " + cause))
}

func (s *source) fail(at place, format string, args ...any) {
	switch {
	case len(s.problems) < maxProblems:
		s.problems = append(s.problems, s.describe(at, fmt.Sprintf(format, args...)))
	case len(s.problems) == maxProblems:
		s.problems = append(s.problems, s.describe(place{}, "further problems are not shown"))
	}
}

// givenUp says that further problems would not be shown.
func (s *source) givenUp() bool { return len(s.problems) > maxProblems }

func (s *source) err() error { return errors.Join(s.problems...) }

// hide puts ${NAME} back for each variable's value in a message that another
// package wrote, since any of them may be a credential.
func (s *source) hide(message string) string {
	names := slices.SortedFunc(maps.Keys(s.variables), func(a, b string) int {
		return cmp.Or(len(s.variables[b])-len(s.variables[a]), strings.Compare(a, b))
	})
	var pairs []string
	for _, name := range names {
		if v := strings.TrimSpace(s.variables[name]); len(v) >= minHidden {
			quoted := strconv.Quote(v)
			for _, form := range []string{v, quoted[1 : len(quoted)-1], strings.ToLower(v)} {
				pairs = append(pairs, form, "${"+name+"}")
			}
		}
	}
	return strings.NewReplacer(pairs...).Replace(message)
}

// Locate rewrites a *proxy.OptionError about c.Proxy in the file's terms: its
// name, the line and the key. Other errors are returned as they are.
func (c *Config) Locate(err error) error {
	bad, ok := errors.AsType[*proxy.OptionError](err)
	if !ok || c.source == nil {
		return err
	}
	// The line is that of the deepest field along the path that the file sets.
	// Those beyond it were left out, and their keys follow from their names.
	var at place
	field := reflect.ValueOf(&c.Proxy).Elem()
	for _, step := range bad.Path {
		if field = child(field, step); !field.IsValid() || !field.CanInterface() {
			break
		}
		if p, ok := c.source.places[field.Addr().Interface()]; ok {
			at = p
		} else {
			at.key = join(at.key, strings.ToLower(wordStart.ReplaceAllString(step, "${1}_$2")))
		}
	}
	return c.source.describe(at, c.source.hide(bad.Reason))
}

var wordStart = regexp.MustCompile(`([a-z])([A-Z])`)

func join(path, key string) string { return strings.TrimPrefix(path+"."+key, ".") }

// Blame reports a problem with one of c's fields, such as &c.Admin.Listen, at
// the line that set it. The key is named if no line did.
func Blame[T any](c *Config, field *T, key, cause string) error { return c.blame(field, key, cause) }

func (c *Config) blame(field any, key, cause string) error {
	if c.source == nil {
		return fmt.Errorf("%s: %s", key, cause)
	}
	return c.source.describe(place{c.source.places[field].line, key}, c.source.hide(cause))
}

// child returns the field or element of v that step names, if there is one.
func child(v reflect.Value, step string) reflect.Value {
	switch v.Kind() {
	case reflect.Struct:
		return v.FieldByName(step)
	case reflect.Slice:
		if i, err := strconv.Atoi(step); err == nil && i >= 0 && i < v.Len() {
			return v.Index(i)
		}
	}
	return reflect.Value{}
}

// clip shortens the file's text for a message.
func clip(s string) string {
	if len(s) > maxQuoted {
		return strings.ToValidUTF8(s[:maxQuoted], "") + "..."
	}
	return s
}

// suggest returns `; did you mean "x"?` for the candidate nearest to word, or
// nothing if none is near.
func suggest(word string, candidates []string) string {
	word = strings.ReplaceAll(strings.ToLower(clip(word)), "-", "_")
	best, least := "", max(2, len(word)/3)+1
	for _, candidate := range candidates {
		c := strings.ReplaceAll(strings.ToLower(clip(candidate)), "-", "_")
		distance := levenshtein.ComputeDistance(word, c)
		if min(len(word), len(c)) >= 3 && (strings.Contains(c, word) || strings.Contains(word, c)) {
			distance = min(distance, 2)
		}
		if distance < least && distance < len(c) {
			best, least = candidate, distance
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", clip(best))
}
