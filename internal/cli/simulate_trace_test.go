package cli

import (
	"os"
	"strings"
	"testing"
)

func TestSimulateTakesThePoolsKeyFromALogAndSaysSo(t *testing.T) {
	inSimulationFolder(t)
	saveFile(t, "cookie.yaml", "pools: {web: {backends: [a:1, b:1], key: 'cookie:sid'}}")
	for _, c := range []struct {
		args, field string
		keys        uint64
		lacks       bool
	}{
		{"", "uri", 200, false},
		{"-c three.yaml", "ip", 50, false},
		{"-c path.yaml", "path", 200, false},
		{"-c three.yaml --trace-field path", "path", 200, false},
		{"-c cookie.yaml", "uri", 200, true},
	} {
		r := invokeSimulate(t, "--trace access.log "+c.args)
		lacks := strings.Contains(strings.Join(r.Notes, " "), "lacks the pool's key (cookie:sid)")
		if r.Trace == nil || string(r.Trace.Field) != c.field || r.DistinctKeys != c.keys || lacks != c.lacks {
			t.Errorf("%s: got %d keys from %+v, with the notes %q", c.args, r.DistinctKeys, r.Trace, r.Notes)
		}
	}

	_, stdout, _ := invoke(t, strings.Fields("simulate --seeds 2 --trace access.log --html report.html")...)
	page, _ := os.ReadFile("report.html")
	if want := "format combined, field uri"; !strings.Contains(stdout, want) || !strings.Contains(string(page), want) {
		t.Errorf("the text or the page does not say %q:\n%s", want, stdout)
	}
}
