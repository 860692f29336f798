package text

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Printable returns s with everything that a terminal would act on or hide
// written as a Go escape: control characters, line ends, direction overrides
// and bytes that are not UTF-8. It changes nothing in its own output.
func Printable(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if invalid := r == utf8.RuneError && size == 1; invalid || !strconv.IsGraphic(r) {
			quoted := strconv.Quote(s[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}
