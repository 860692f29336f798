package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/loadtest/simulate"
)

// inSimulationFolder moves the test to a folder of small inputs.
func inSimulationFolder(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("KWISE_SECRET", "")
	var log strings.Builder
	for i := range 600 {
		fmt.Fprintf(&log, "192.0.2.%d - - [17/May/2015:10:05:03 +0000] \"GET /p/%d HTTP/1.1\" 200 7\n", i%50, i%200)
	}
	for name, content := range map[string]string{
		"access.log": log.String() + "not a request\n",
		"three.yaml": "pools: {web: {backends: [a:1, b:1, c:1], hash: {family: gf2, independence: 4}, stats: {risk: 0.1}}}",
		"four.yaml":  "pools: {web: {backends: [d:1, a:1, b:1, c:1], key: ip, hash: {family: gf2, independence: 4}}}",
		"path.yaml":  "pools: {web: {backends: [a:1], key: path}}",
		"two.yaml":   "pools: {web: {backends: [a:1]}, api: {backends: [b:1, c:1]}}\nroutes: [{path_prefix: /api, pool: api}, {pool: web}]",
		"dns.yaml":   "pools: {web: {discovery: {name: web.invalid, port: 80}}}",
		"typo.yaml":  "pools: {web: {backend: [a:1]}}",
	} {
		saveFile(t, name, content)
	}
}

func invokeSimulate(t *testing.T, args string) (report simulate.Report) {
	t.Helper()
	exit, stdout, stderr := invoke(t, strings.Fields("simulate --json --seeds 20 "+args)...)
	if err := json.Unmarshal([]byte(stdout), &report); exit != 0 || err != nil || report.FormatVersion != 1 {
		t.Fatalf("%s: exit %d, %v\n%s%s", args, exit, err, stdout, stderr)
	}
	return report
}

func TestSimulateChoosesPoolsAndFamilies(t *testing.T) {
	inSimulationFolder(t)
	for args, want := range map[string]string{
		"":                 "8 rendezvous 0.01: polynomial/8 gf2/8 matrix/3 multiply-shift/2 pairwise/2",
		"--independence 6": "8 rendezvous 0.01: polynomial/6 gf2/6 matrix/3 multiply-shift/2 pairwise/2",
		"-c three.yaml":    "3 rendezvous 0.1: gf2/4 matrix/3 multiply-shift/2 pairwise/2 polynomial/8",

		"--weights 1,2 --family Pairwise,gf2,pairwise --placement Modulo": "2 modulo 0.01: pairwise/2 gf2/8",
		"-c three.yaml --backends 5 --risk 0.2 --family gf2":              "5 rendezvous 0.2: gf2/4",
		"-c two.yaml --pool api --family matrix":                          "2 rendezvous 0.01: matrix/3",
		"-c dns.yaml --backends 6 --family matrix":                        "6 rendezvous 0.01: matrix/3",
	} {
		report := invokeSimulate(t, "--distribution sequential --keys 30 -n 100 "+args)
		first := report.Results[0]
		got := fmt.Sprintf("%d %s %v:", len(first.Backends), first.Placement, first.Risk)
		for _, r := range report.Results {
			got += fmt.Sprintf(" %s/%d", r.Family, r.Independence)
		}
		if got != want || report.Requests != 100 || report.DistinctKeys != 30 {
			t.Errorf("%q: got %q for %d requests of %d keys, want %q", args, got, report.Requests, report.DistinctKeys, want)
		}
	}
}

func TestSimulateReadsALog(t *testing.T) {
	inSimulationFolder(t)
	for args, want := range map[string][2]uint64{"": {600, 200}, "--trace-field ip": {600, 50}, "-n 120": {120, 120}} {
		r := invokeSimulate(t, "--trace access.log --family pairwise "+args)
		warned := strings.Contains(strings.Join(r.Notes, " "), "skipped 1 of 601 lines")
		if got := [2]uint64{r.Requests, r.DistinctKeys}; got != want || warned != (r.Requests == 600) {
			t.Errorf("%q: requests and keys %v, want %v; notes %q", args, got, want, r.Notes)
		}
	}
}

func TestSimulateComparesConfigs(t *testing.T) {
	inSimulationFolder(t)
	keysDiffer := func(note string) bool { return strings.Contains(note, "different sources") }
	r := invokeSimulate(t, "--trace access.log -c three.yaml --compare four.yaml --html report.html")
	if math.Abs(r.Move.Keys.Mean-0.25) > 0.03 || r.Results[1].Backends[3].Name != "d:1" || slices.ContainsFunc(r.Notes, keysDiffer) {
		t.Errorf("adding a fourth backend: %+v, notes %q", r.Move, r.Notes)
	}
	if page, err := os.ReadFile("report.html"); err != nil || !strings.Contains(string(page), "What would move") {
		t.Errorf("the HTML report lacks the comparison: %v", err)
	}
	if r := invokeSimulate(t, "--trace access.log -c three.yaml --compare path.yaml"); !slices.ContainsFunc(r.Notes, keysDiffer) {
		t.Errorf("another key source: notes %q", r.Notes)
	}
}

func TestSimulateRefusesBadInput(t *testing.T) {
	inSimulationFolder(t)
	saveFile(t, "old.html", "kept")
	for args, want := range map[string]string{
		"--seeds 0":                        "--seeds must be from 1 to 100,000",
		"--backends 5000":                  "--backends must be from 1 to 4,096",
		"--backends 2 --weights 1,2":       "cannot be combined with --weights",
		"--weights 1,0":                    "--weights must all be above 0",
		"--weights 1,NaN":                  "--weights: the weight of",
		"--rate NaN":                       "--rate must be from 0.001",
		"--replicas 0":                     "--replicas must be from 1 to 256",
		"--cache-keys 0":                   "--cache-keys must be from 1",
		"--imbalance-burst 1":              "--imbalance-burst: must be from 2",
		"--window 10s":                     "--window needs --rate",
		"--pool web":                       "--pool needs --config or --trace",
		"--risk 0":                         "--risk must be above 0",
		"--risk 1":                         "--risk: must be a probability",
		"--family md5":                     `--family: unknown hash family "md5"`,
		"--independence 33":                "--independence: hash family polynomial",
		"--family matrix --independence 4": "always 3",
		"--hot-share 0.1":                  "needs --distribution hot",
		"--trace access.log --keys 5":      "cannot be combined with --trace",
		"--compare four.yaml":              "--compare needs --config",
		"-c two.yaml":                      "choose one of api, web with --pool",
		"-c three.yaml --pool api":         `no pool "api"`,
		"-c dns.yaml":                      "finds its backends in DNS",
		"-c typo.yaml":                     "typo.yaml:1",
		"--html absent/report.html":        "--html: open",
		"--trace absent --html old.html":   "open absent",
		"--trace absent --html new.html":   "open absent",

		"--trace access.log --html ./access.log":         "would overwrite access.log",
		"-c three.yaml --compare four.yaml --backends 2": "cannot be combined with --compare",
	} {
		exit, stdout, stderr := invoke(t, strings.Fields("simulate "+args)...)
		if exit != 1 || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%q: exit %d with %q, want 1 with %q", args, exit, stdout+stderr, want)
		}
	}
	old, _ := os.ReadFile("old.html")
	if _, err := os.Stat("new.html"); err == nil || string(old) != "kept" {
		t.Error("a failed run touched its --html file")
	}
}

func TestSimulateTimesOutOnASilentPipe(t *testing.T) {
	stdin, writer := io.Pipe()
	defer writer.Close()
	var stderr strings.Builder
	exit := execute(t.Context(), strings.Fields("simulate --trace - --timeout 20ms"), stdin, io.Discard, &stderr)
	if exit != 1 || !strings.Contains(stderr.String(), "reached --timeout 20ms before the first seed") {
		t.Errorf("exit %d with %q", exit, stderr.String())
	}
}

func TestSimulateProgress(t *testing.T) {
	p, start := &simulateProgress{total: 2000}, time.Unix(0, 0)
	p.requests.Store(1234)
	reading := p.describe(start)
	p.began.Store(&start)
	p.seeds.Store(500)
	if running := p.describe(start.Add(10 * time.Second)); reading != "read 1,234 requests" || running != "500 of 2,000 seeds, about 30s left" {
		t.Errorf("got %q, then %q", reading, running)
	}
}
