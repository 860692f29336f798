package accesslog

import (
	"bytes"
	"encoding/json"
	"slices"
	"testing"
	"unicode"
	"unicode/utf8"
)

// Whatever a client sends stays one inert string in either log format.
func FuzzLogText(f *testing.F) {
	f.Add("a\"b\\c\n\x1b[2J\u009b\u202e\xff\U000e0001é")
	f.Fuzz(func(t *testing.T, text string) {
		inJSON, quoted := appendJSONString(nil, text), appendQuoted(nil, text)
		var back string
		if err := json.Unmarshal(inJSON, &back); err != nil || utf8.ValidString(text) && back != text {
			t.Fatalf("%s reads back as %q, with error %v", inJSON, back, err)
		}
		if bytes.Count(quoted, []byte(`"`)) != 2 {
			t.Fatalf("%s is not one field", quoted)
		}
		if both := slices.Concat(inJSON, quoted); !utf8.Valid(both) || bytes.ContainsFunc(both, func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Fatalf("%q is not printable", both)
		}
	})
}
