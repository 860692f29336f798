package simulate

import (
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"kwise/internal/text"
)

// WriteText writes the report for a terminal.
func (r *Report) WriteText(w io.Writer) error {
	var b strings.Builder
	if c := r.Conclusion; c != nil {
		fmt.Fprintf(&b, "%s\n\n", strings.ReplaceAll(c.Advice+" "+c.Sizing, ". ", ".\n"))
		if c.MaxImbalance != 0 {
			fmt.Fprintf(&b, "%s\n\n", strings.ReplaceAll(c.Guarantee+" "+c.Invalidation, ". ", ".\n"))
		}
	}
	for _, f := range r.facts() {
		fmt.Fprintf(&b, "%-8s %s\n", f.Name, f.Value)
	}
	for _, t := range append(r.leadTables(), r.tables()...) {
		t.writeText(&b)
	}
	if len(r.Notes) > 0 {
		b.WriteByte('\n')
	}
	for _, note := range r.Notes {
		fmt.Fprintln(&b, "Note:", text.Printable(note))
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func (t table) writeText(b *strings.Builder) {
	rows := append([][]string{t.Header}, t.Rows...)
	widths := make([]int, len(t.Header))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for i := range t.Labels {
		widths[i] = -widths[i] // aligns to the left
	}
	fmt.Fprintf(b, "\n%s\n", t.Title)
	for _, row := range rows {
		for i, cell := range row {
			fmt.Fprintf(b, "  %*s", widths[i], cell)
		}
		b.WriteByte('\n')
	}
	fmt.Fprintf(b, "\n  %s\n", strings.Join(t.Caption, "\n  "))
}
