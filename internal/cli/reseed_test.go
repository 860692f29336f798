package cli

import (
	"testing"

	"kwise/internal/admin"
)

func TestReseedOneThenAlignThenAll(t *testing.T) {
	a, b := startAdminTarget(t, ""), startAdminTarget(t, "")
	expectCommand(t, "reseed --admin "+a.address, 0, "pool web", "draw 1")
	if got := commandJSON[admin.Reseeded](t, "reseed --admin "+a.address, 0); got.Seed != a.web().Report().Seed {
		t.Errorf("got %+v, want the pool's seed", got)
	}

	reseed := "reseed --admin " + a.address + "," + b.address
	expectCommand(t, reseed+" --align", 0, "All 2 replicas", "draw 2", b.address+" "+a.web().Report().Seed.Fingerprint)
	if got := commandJSON[admin.Move](t, reseed+" --delay 1500ms", 0); got.Draw != 3 || *got.Replicas[0].Seed != b.web().Report().Seed {
		t.Errorf("got %+v, want both at draw 3", got)
	}

	b.stop()
	expectCommand(t, reseed, 1, b.address, "No replica was changed")
	if seed := a.web().Report().Seed; seed.Draw != 3 || !seed.NextReseed.IsZero() {
		t.Errorf("a failed reseed left seed %+v", seed)
	}
}
