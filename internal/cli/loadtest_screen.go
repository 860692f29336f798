package cli

import (
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/term"
)

// screen shows a frame that changes. On a terminal each frame replaces the last
// one; anywhere else they are appended, and no escape sequence is written.
type screen struct {
	w     io.Writer
	size  func() (columns, rows int) // nil unless w is a terminal
	drawn int                        // lines of the frame on show
}

func newScreen(w io.Writer) *screen {
	s := &screen{w: w}
	file, ok := w.(*os.File)
	// Windows's old console prints escape sequences instead of obeying them.
	plain := os.Getenv("TERM") == "dumb" || runtime.GOOS == "windows" && os.Getenv("WT_SESSION") == ""
	if !ok || plain || !term.IsTerminal(int(file.Fd())) {
		return s
	}
	s.size = func() (int, int) {
		if columns, rows, err := term.GetSize(int(file.Fd())); err == nil && columns > 1 && rows > 1 {
			return columns, rows
		}
		return 80, 24
	}
	return s
}

func (s *screen) redraws() bool { return s.size != nil }

// draw shows the first of the frames that fits the terminal, if need be without
// its blank lines, or else the top of the last. A frame must neither wrap nor
// scroll, or the cursor could not get back to its start.
func (s *screen) draw(frames ...func(io.Writer)) {
	if !s.redraws() {
		frames[0](s.w)
		return
	}
	columns, rows := s.size()
	var lines []string
	for _, frame := range frames {
		var text strings.Builder
		frame(&text)
		if lines = strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n"); len(lines) >= rows {
			lines = slices.DeleteFunc(lines, func(line string) bool { return line == "" })
		}
		if len(lines) < rows {
			break
		}
	}
	s.replace(lines[:min(len(lines), rows-1)], columns)
}

// clear takes the frame off a terminal.
func (s *screen) clear() {
	if s.drawn > 0 {
		s.replace(nil, 0)
	}
}

// replace overwrites the old frame in one write, which keeps it from flickering.
func (s *screen) replace(lines []string, columns int) {
	const up, eraseLine, eraseBelow = "\r\x1b[%dA", "\x1b[K", "\x1b[J"
	var out strings.Builder
	if s.drawn > 0 {
		fmt.Fprintf(&out, up, s.drawn)
	}
	for _, line := range lines {
		fmt.Fprintf(&out, "%.*s%s\n", columns-1, line, eraseLine)
	}
	fmt.Fprint(s.w, out.String(), eraseBelow)
	s.drawn = len(lines)
}
