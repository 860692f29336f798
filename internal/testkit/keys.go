// Package testkit holds the helpers that the tests of several packages share.
// Only tests import it.
package testkit

import (
	"bytes"
	"errors"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
)

// Trace returns the keys of a recorded trace, such as "shop-products.txt", in
// arrival order. Traces are not in the repository: they are read from the
// folder $KWISE_TRACES, or else ../shared/traces beside the module root. The
// test is skipped if the file is absent.
func Trace(t testing.TB, name string) [][]byte {
	t.Helper()
	folder := os.Getenv("KWISE_TRACES")
	if folder == "" {
		folder = filepath.Join(moduleRoot(t), "..", "shared", "traces")
	}
	if filepath.Ext(name) == "" {
		name += ".txt"
	}
	data, err := os.ReadFile(filepath.Join(folder, name))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skipf("trace %s is absent; set KWISE_TRACES to its folder", name)
	}
	if err != nil {
		t.Fatal(err)
	}
	var keys [][]byte
	for line := range bytes.Lines(data) {
		if key := bytes.TrimRight(line, "\r\n"); len(key) > 0 {
			keys = append(keys, slices.Clip(key))
		}
	}
	return keys
}

func moduleRoot(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
		parent := filepath.Dir(dir)
		if parent == dir {
			t.Fatal("no go.mod above the working directory")
		}
		dir = parent
	}
}

// Zipf returns n requests over the keys "key-1" to "key-<keys>", where key r is
// drawn with probability proportional to 1/r^s. Any s ≥ 0 works, and 0 is
// uniform. Requests for one key share their bytes.
func Zipf(seed uint64, n, keys int, s float64) [][]byte {
	names := make([][]byte, keys)
	cumulative := make([]float64, keys)
	var total float64
	for i := range keys {
		names[i] = slices.Clip([]byte("key-" + strconv.Itoa(i+1)))
		total += math.Pow(float64(i+1), -s)
		cumulative[i] = total
	}
	random := rand.New(rand.NewPCG(seed, 0))
	requests := make([][]byte, n)
	for i := range requests {
		rank, _ := slices.BinarySearch(cumulative, random.Float64()*total)
		requests[i] = names[rank]
	}
	return requests
}
