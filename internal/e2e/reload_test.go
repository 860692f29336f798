//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReloadCommand_StopsAtTheFirstRefusal(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 2)
	replicas := fleet{run(t, config(backends[:1])), run(t, config(backends[:1])), run(t, config(backends[:1]))}
	for _, k := range replicas {
		k.save(config(backends[1:]))
	}
	replicas[1].save(config(backends[1:], "wieght: 2"))
	command := replicas.command("reload")
	if status := command.Wait(); status != 1 {
		t.Errorf("got exit status %d, want 1", status)
	}
	wantText(t, "the output", command.Output(), replicas[0].admin+": reloaded", replicas[2].admin+": skipped")
	wantText(t, "the error", command.Log(), replicas[1].admin, `kwise.yaml:8: pools.web: unknown key "wieght"`)
	for i, want := range []string{"b01", "b00", "b00"} {
		if got := replicas[i].ask("key").backend; got != want {
			t.Errorf("replica %d: got %s, want %s", i, got, want)
		}
	}
	wantText(t, "--json", replicas[2:].succeed("reload", "--json"), `"status": "reloaded"`)
}

func TestWatchConfig_FollowsAConfigMapAndTheFilesThatItNames(t *testing.T) {
	t.Parallel()
	backends, volume := startBackends(t, 2), t.TempDir()
	const watched = "watch_config: true\naccess_log: {path: access.log}\n"
	project(t, volume, map[string]string{"kwise.yaml": config(backends[:1]) + watched})
	k, unwatched := &instance{t: t, file: filepath.Join(volume, "kwise.yaml")}, run(t, config(backends[:1]))
	k.start()
	unwatched.save(config(backends[1:]))

	// The new config is bad until the file that it names is there.
	secretFile := filepath.Join(t.TempDir(), "secret")
	project(t, volume, map[string]string{"kwise.yaml": config(backends[1:], "hash: {secret_file: "+secretFile+"}") + watched})
	k.AwaitLog(1, "reload failed")
	if got := k.ask("key").backend; got != "b00" {
		t.Errorf("after a bad config: got %s", got)
	}
	must(t, os.WriteFile(secretFile, []byte(strings.Repeat("secret", 8)), 0o600))
	k.AwaitLog(1, "msg=reloaded")
	if got, other := k.ask("key").backend, unwatched.ask("key").backend; got != "b01" || other != "b00" {
		t.Errorf("got %s, and %s without watch_config", got, other)
	}
}
