package config

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"gopkg.in/yaml.v3"
)

// maxExpandedBytes bounds the file with its aliases written out, and apart
// from that the text that variables add.
const maxExpandedBytes = 16 << 20

// document parses the file's one YAML document. It returns nil on failure.
func (s *source) document(data []byte) *yaml.Node {
	if !s.checkCharacters(data) {
		return nil
	}
	var root *yaml.Node
	for dec := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var doc yaml.Node
		err := dec.Decode(&doc)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			s.failSyntax(data, err)
			return nil
		}
		if isNull(doc.Content[0]) {
			continue
		}
		if root != nil {
			s.fail(place{line: doc.Line}, "a second YAML document starts here; a config has only one")
			return nil
		}
		root = doc.Content[0]
	}
	if root == nil {
		s.fail(place{}, "the file is empty; it needs at least pools.NAME.backends")
		return nil
	}
	if budget := maxExpandedBytes; !s.checkAliases(root, map[*yaml.Node]bool{}, 0, &budget) {
		return nil
	}
	return root
}

// checkCharacters finds the bytes that the YAML parser refuses without saying
// where they are.
func (s *source) checkCharacters(data []byte) bool {
	at := place{}
	for line := range bytes.Lines(data) {
		at.line++
		if !utf8.Valid(line) {
			s.fail(at, "this line is not UTF-8; save the file as UTF-8")
			return false
		}
		if i := bytes.IndexFunc(line, isStrayControl); i >= 0 {
			r, _ := utf8.DecodeRune(line[i:])
			s.fail(at, "control character %U is not allowed", r)
			return false
		}
	}
	return true
}

func isStrayControl(r rune) bool { return unicode.IsControl(r) && !strings.ContainsRune("\t\r\n", r) }

// checkAliases walks n as the decoder will, within a budget of bytes. open
// holds the anchors being walked, and via is the line of the outermost alias.
func (s *source) checkAliases(n *yaml.Node, open map[*yaml.Node]bool, via int, budget *int) bool {
	// Walking a node costs about as much as a few bytes of text do.
	const nodeBytes, maxNesting = 8, 64
	if *budget -= nodeBytes + len(n.Value); *budget < 0 {
		s.fail(place{line: via}, "with its aliases written out, the file passes the limit of %s", formatSize(maxExpandedBytes))
		return false
	}
	if n.Kind == yaml.AliasNode {
		switch {
		case open[n.Alias]:
			s.fail(place{line: n.Line}, "this alias contains itself")
			return false
		case len(open) == maxNesting:
			s.fail(place{line: via}, "aliases nest more than %d deep", maxNesting)
			return false
		case via == 0:
			via = n.Line
		}
		open[n.Alias] = true
		defer delete(open, n.Alias)
		return s.checkAliases(n.Alias, open, via, budget)
	}
	for _, c := range n.Content {
		if !s.checkAliases(c, open, via, budget) {
			return false
		}
	}
	return true
}

var syntaxError = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)

// slips are the usual causes of a syntax error, as they look on their line.
var slips = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile(`^ *\t`), "indent with spaces, not tabs"},
	{regexp.MustCompile(`(^ *|[:-])\x{a0}`), "replace the no-break space with a plain one"},
	{regexp.MustCompile(`[\[{,]([^"'$]*[ :])?\$\{`), "inside [ ] or { }, put quotes around a value that has ${...}"},
	{regexp.MustCompile(`[ \[]\*[. ]`), "put quotes around a value that starts with *"},
	{regexp.MustCompile(`[ \[]@\w`), "put quotes around a value that starts with @"},
	{regexp.MustCompile(`[ \[]\[[0-9a-fA-F:]+\]:`), "put quotes around an IPv6 address"},
	{regexp.MustCompile(`"[A-Za-z]:\\`), "put single quotes around a path that has backslashes"},
}

func (s *source) failSyntax(data []byte, err error) {
	cause, from := err.Error(), 0
	if m := syntaxError.FindStringSubmatch(cause); m != nil {
		from, _ = strconv.Atoi(m[1])
		cause = m[2]
	}
	if strings.HasPrefix(cause, "unknown anchor") {
		cause = "an alias has no anchor; put quotes around a value that starts with *"
	}
	line, content := firstBadLine(data, from, err)
	s.fail(place{line: line}, "invalid YAML: %s%s", cause, advise(content))
}

// advise names a slip on the last line of content, or else on the one before,
// which may be a value that runs on into it.
func advise(content []byte) string {
	content = bytes.TrimSuffix(content, []byte("\n"))
	for _, where := range []string{"", " on the line before"} {
		start := bytes.LastIndexByte(content, '\n') + 1
		for _, slip := range slips {
			if slip.pattern.Match(content[start:]) {
				return "; " + slip.advice + where
			}
		}
		content = content[:max(start-1, 0)]
	}
	return ""
}

// firstBadLine returns the first line at which data fails with err, and data up
// to its end. The parser names the line where the enclosing block began, or the
// one before, or none.
func firstBadLine(data []byte, from int, err error) (int, []byte) {
	// Each try parses the file again, so a large one gets few.
	budget := 2 << 20
	number, end := 0, 0
	for line := range bytes.Lines(data) {
		number, end = number+1, end+len(line)
		if number < from {
			continue
		}
		if budget -= end; budget < 0 {
			break
		}
		if e := yaml.Unmarshal(data[:end], new(yaml.Node)); e != nil && e.Error() == err.Error() {
			return number, data[:end]
		}
	}
	return from, nil
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }
