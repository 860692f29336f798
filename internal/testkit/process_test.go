//go:build unix

package testkit

import (
	"syscall"
	"testing"
)

func TestProcess_KeepsOutputsApartAndTheEnvironmentOut(t *testing.T) {
	t.Setenv("INHERITED", "leaked")
	p := Start(t, []string{"GIVEN=given"}, "sh", "-c", `echo "$GIVEN$INHERITED"; echo n=1 >&2; echo n=2 more >&2; exit 3`)
	if status, rest, group := p.Wait(), p.AwaitLog(2, "n="), p.Await(1, `n=(\d)`); status != 3 || rest != "2 more" || group != "1" {
		t.Errorf("got status %d, the rest %q and the group %q", status, rest, group)
	}
	if got := p.Output(); got != "given\n" {
		t.Errorf("got the output %q", got)
	}
}

func TestProcess_EndsWithItsTest(t *testing.T) {
	var p *Process
	t.Run("parent", func(t *testing.T) {
		p = Start(t, nil, "sleep", "60")
		p.Signal(syscall.Signal(0))
	})
	if p.Running() {
		t.Error("the process outlived its test")
	}
}
