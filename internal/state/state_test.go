package state

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// testdata/state.json is version 1, which every later release must read.
func TestVersion1_PassesThroughPoolsUnchanged(t *testing.T) {
	stored, err := In("testdata").Read()
	must(t, err)
	var pools []*balancer.Pool
	for _, name := range []string{"api", "web"} {
		p, err := balancer.New(balancer.Options{
			Name: name, Secret: make([]byte, 32), Every: time.Hour, Rollover: 10 * time.Minute, Backends: []balancer.Backend{{Name: "10.0.0.7:80"}},
			Now: func() time.Time { return time.Date(2030, 1, 2, 12, 25, 0, 0, time.UTC) },
		})
		must(t, err)
		pools = append(pools, p)
	}
	must(t, stored.Restore(pools))
	copied := In(t.TempDir())
	must(t, copied.Save(Of(pools)))
	got, err := os.ReadFile(copied.path)
	must(t, err)
	if !bytes.Equal(got, fixture(t)) {
		t.Errorf("got\n%s", got)
	}
}

func fixture(t *testing.T) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", fileName))
	must(t, err)
	return data
}

func TestRead_NamesTheDamage(t *testing.T) {
	good := string(fixture(t))
	for content, want := range map[string]string{
		"":                           "damaged: unexpected end",
		good[:len(good)/2]:           "damaged: unexpected end",
		good + good:                  "damaged: invalid character",
		"null":                       `lacks "version"`,
		`{"version": 1}`:             `or "pools"`,
		`{"version": 2, "pools": 7}`: "a later release wrote it as version 2",
		strings.Replace(good, "drains", "drainz", 1):         `unknown field "drainz"`,
		strings.Replace(good, `"fresh": 3`, `"fresh": 0`, 1): `pool "web": fresh`,
	} {
		f := In(t.TempDir())
		must(t, os.WriteFile(f.path, []byte(content), 0o600))
		if _, err := f.Read(); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), f.path) {
			t.Errorf("%.40q: got %v, want the path and %q", content, err, want)
		}
	}
}
