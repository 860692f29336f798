package config

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"slices"
	"strings"
	"testing"

	"kwise/balancer"
)

var twoBackends = pinTargets{names: map[string]bool{"big": true, "a:1": true}}

func TestPinsFileForms(t *testing.T) {
	want := []balancer.Pin{{Key: "/p?ids=1,2", Backend: "big"}, {Key: "Zoë B", Backend: "a:1"}}
	for _, content := range []string{
		"\"/p?ids=1,2\",big\nZoë B,a:1",
		"Key,Backend,\r\n\"/p?ids=1,2\", big ,\r\n,,\r\nZoë B,a:1,\r\n",
		"backend;key;note\nbig;/p?ids=1,2;why\na:1;Zoë B\n",
		"# note\n\n/p?ids=1,2;big\nZoë B;a:1\nZoë B;a:1\n",
		"/p?ids=1,2\tbig\rZoë B\ta:1\r",
		"/p?ids=1,2   big\n  \"Zoë B\" a:1  \n",
	} {
		if got, _, err := parsePins([]byte(content), twoBackends, 2, func(string, int) {}); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: got %q, %v", content, got, err)
		}
	}
}

func TestPinsFileErrors(t *testing.T) {
	for content, want := range map[string]string{
		"x,big\n\nx,a:1\n":              "3: line 1 pins the same key to another backend",
		"x,big\ny\n":                    "2: want 2 fields",
		"x,big\ny,z,big\n":              "2: want 2 fields",
		"x,big\n,big\n":                 "2: the key is empty",
		"x;bog\n":                       `1: the pool has no backend of this name; did you mean "big"?`,
		"big,x\n":                       "1: the key and the backend are the wrong way round",
		"\n":                            "1: the file is empty",
		"key,backend,note\nx,y,big,z\n": "2: want 3 fields",
		"x,big\n\"y,big\nz,big\n":       "2: extraneous or missing \"",
		"x,big\ncaf\xe9,big\n":          "2: this line is not UTF-8",
		"x,big\ny,big\nz,big\n":         "3: the pins files together pass the limit",

		strings.Repeat("x", maxPinLine) + ",big": "1: this line is longer",
	} {
		_, line, err := parsePins([]byte(content), twoBackends, 2, func(string, int) {})
		if got := fmt.Sprintf("%d: %v", line, err); !strings.HasPrefix(got, want) {
			t.Errorf("%.40q: got %s, want %s", content, got, want)
		}
	}
}

// Whatever is accepted reads the same once it is written out as plain CSV.
func FuzzParsePins(f *testing.F) {
	f.Add([]byte("key;backend\n\"a;b\";big\n# c\nd;e:1\n"))
	f.Add([]byte("a  big\r\n"))
	backends := pinTargets{names: twoBackends.names, discovery: true}
	f.Fuzz(func(t *testing.T, data []byte) {
		pins, line, err := parsePins(data, backends, 100, func(string, int) {})
		if err != nil {
			if line < 1 {
				t.Errorf("no line for %v", err)
			}
			return
		}
		var plain bytes.Buffer
		w := csv.NewWriter(&plain)
		_ = w.Write([]string{"key", "backend"})
		for _, pin := range pins {
			if pin.Key[0] == '#' || strings.Contains(pin.Key+pin.Backend, "\r") {
				t.Skip() // csv.Writer does not protect these
			}
			_ = w.Write([]string{pin.Key, pin.Backend})
		}
		w.Flush()
		if again, _, err := parsePins(plain.Bytes(), backends, 100, func(string, int) {}); err != nil || !slices.Equal(again, pins) {
			t.Errorf("got %q, then %q, %v", pins, again, err)
		}
	})
}

func BenchmarkLoadMillionPins(b *testing.B) {
	var rows strings.Builder
	for i := range 1_000_000 {
		fmt.Fprintf(&rows, "tenant-%d,127.0.0.1:9001\n", i)
	}
	dir := b.TempDir()
	write(b, dir, "pins.csv", rows.String())
	for b.Loop() {
		if _, err := (env{}).load(dir, minimal+"    pins: pins.csv"); err != nil {
			b.Fatal(err)
		}
	}
}
