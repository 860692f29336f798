package disk

import (
	"os"
	"slices"
)

// Watch tells when files have changed. It looks at what each path leads to at
// that moment, so it sees a swapped link anywhere on the way, which is how
// Kubernetes updates a volume. The zero Watch has no files.
type Watch struct {
	paths      []string
	read, seen []os.FileInfo // nil for a file that is missing
}

// Add notes how a file is now. Call it before reading the file, so that no change
// falls between the two.
func (w *Watch) Add(path string) {
	if !slices.Contains(w.paths, path) {
		info := look(path)
		w.paths, w.read, w.seen = append(w.paths, path), append(w.read, info), append(w.seen, info)
	}
}

// Changed reports each change once, for the caller to read the files again. It
// waits for two calls in a row to see the same, since a file may be half written,
// or one of a pair.
func (w *Watch) Changed() bool {
	before := w.seen
	w.seen = make([]os.FileInfo, len(w.paths))
	for i, path := range w.paths {
		w.seen[i] = look(path)
	}
	if !slices.EqualFunc(w.seen, before, same) || slices.EqualFunc(w.seen, w.read, same) {
		return false
	}
	w.read = slices.Clone(w.seen)
	return true
}

// look takes a pipe or a device for missing, as neither can be read twice.
func look(path string) os.FileInfo {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	os.SameFile(info, info) // on Windows this fetches the file's identity
	return info
}

func same(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.Mode() == b.Mode() && a.ModTime().Equal(b.ModTime())
}
