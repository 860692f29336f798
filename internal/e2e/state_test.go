//go:build linux

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
)

func TestState_KeepsAKilledReplicaWithItsFleet(t *testing.T) {
	t.Parallel()
	file := config(startBackends(t, 4), "slow_start: off") + "state_dir: state/kwise\n"
	replicas := fleet{run(t, file), run(t, file)}
	replicas.succeed("reseed", "--delay", "2s")
	replicas.succeed("drain", "b01")
	replicas.succeed("drain", "b02")
	replicas.succeed("drain", "b02", "--undo")

	k := replicas[1]
	k.Kill()
	k.start()
	keys := distinctKeys(200)
	answers := k.replay(keys)
	if n := differences(answers, replicas[0].replay(keys)); n != 0 || k.report().Seed.Draw != 1 || strings.Contains(fmt.Sprint(answers), "b01") {
		t.Errorf("%d keys go elsewhere than in the fleet, or the draw or the drain is lost", n)
	}
	wantText(t, "the log", k.Log(), `msg="draw restored" pool=web draw=1`, `msg="drain restored" pool=web backend=b01`)
}

// Nearly all the time of each reseed goes to its write, so most kills fall in one.
func TestState_LosesAtMostTheWriteThatAKillInterrupts(t *testing.T) {
	t.Parallel()
	k, pauses := run(t, config(startBackends(t, 1))+"state_dir: state\n"), rand.New(rand.NewPCG(1, 2))
	for range 20 {
		var confirmed atomic.Uint64
		start, ended := k.report().Seed.Draw, make(chan struct{})
		go func() {
			defer close(ended)
			for draw := start + 1; ; draw++ {
				if status, _, _ := k.call(http.MethodPost, "/reseed"); status != http.StatusOK {
					return
				}
				confirmed.Store(draw)
			}
		}()
		testkit.Eventually(t, "a reseed", func() bool { return confirmed.Load() > 0 })
		time.Sleep(time.Duration(pauses.IntN(3000)) * time.Microsecond)
		k.Kill()
		<-ended
		k.start()
		if got, want := k.report().Seed.Draw, confirmed.Load(); got != want && got != want+1 {
			t.Fatalf("got draw %d after draw %d was confirmed", got, want)
		}
	}
	left, _ := filepath.Glob(filepath.Join(filepath.Dir(k.file), "state", ".state.json.new-*"))
	t.Logf("%d of 20 kills left a write unfinished", len(left))
}

func TestState_ThatIsDamagedStopsAStartAndACheck(t *testing.T) {
	t.Parallel()
	k := run(t, config(startBackends(t, 2))+"state_dir: state\n")
	fleet{k}.succeed("drain", "b00")
	k.Kill()
	path := filepath.Join(filepath.Dir(k.file), "state", "state.json")
	damaged := read(t, path)[:40]
	must(t, os.WriteFile(path, []byte(damaged), 0o600))
	refuse := func(parts ...string) {
		t.Helper()
		for _, command := range []string{"check", "run"} {
			p := testkit.Start(t, []string{secret}, binary(t), command, "--config", k.file)
			if status := p.Wait(); status != 1 {
				t.Errorf("%s: got exit status %d, want 1", command, status)
			}
			wantText(t, command, p.Log(), parts...)
		}
	}
	refuse("kwise.yaml:9: state_dir: ", path+": damaged", "remove the file")
	if read(t, path) != damaged {
		t.Error("the damaged file was overwritten")
	}
	k.save(strings.Replace(k.saved(), "state_dir: state", "state_dir: state/state.json/below", 1))
	refuse("kwise.yaml:9: state_dir: ", "not a directory")
}

func TestState_ThatCannotBeSavedIsReportedAndRetried(t *testing.T) {
	t.Parallel()
	k := run(t, config(startBackends(t, 2))+"state_dir: state\n")
	folder := filepath.Join(filepath.Dir(k.file), "state")
	must(t, os.Rename(folder, folder+".away"))
	wantText(t, "the answer", k.expect(http.MethodPost, "/drain?backend=b00", http.StatusInternalServerError), "in force, but a restart would lose it")
	k.awaitSeverity("state_unsaved", balancer.StatusWarning, folder)

	must(t, os.Rename(folder+".away", folder))
	k.awaitNoFinding("state_unsaved")
	k.Kill()
	k.start()
	if got := k.report().Backends[0].State; got != balancer.StateDraining {
		t.Errorf("got %s, want draining", got)
	}
}
