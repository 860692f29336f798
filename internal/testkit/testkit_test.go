package testkit

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

func TestTrace_ReadsTheNamedFolderOrSkips(t *testing.T) {
	folder := t.TempDir()
	t.Setenv("KWISE_TRACES", folder)
	if err := os.WriteFile(filepath.Join(folder, "t.txt"), []byte("a\r\n\nb c\na"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, want := Trace(t, "t.txt"), [][]byte{[]byte("a"), []byte("b c"), []byte("a")}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	t.Run("absent", func(t *testing.T) {
		Trace(t, "absent.txt")
		t.Error("an absent trace did not skip the test")
	})
}

func TestZipf_IsSeededAndFollowsItsLaw(t *testing.T) {
	const n = 110_000
	requests := Zipf(1, n, 3, 1)
	if !reflect.DeepEqual(requests[:100], Zipf(1, 100, 3, 1)) || reflect.DeepEqual(requests[:100], Zipf(2, 100, 3, 1)) {
		t.Error("the requests are not a function of the seed")
	}
	counts := map[string]float64{}
	for _, key := range requests {
		counts[string(key)]++
	}
	for key, want := range map[string]float64{"key-1": 60_000, "key-2": 30_000, "key-3": 20_000} {
		if math.Abs(counts[key]-want) > 4*math.Sqrt(want) {
			t.Errorf("%s has %v requests, want about %v", key, counts[key], want)
		}
	}
}
