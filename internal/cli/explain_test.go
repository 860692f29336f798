package cli

import (
	"fmt"
	"strings"
	"testing"

	"kwise/internal/admin"
	"kwise/proxy"
)

func TestExplainShowsADiversion(t *testing.T) {
	a := startAdminTarget(t, "")
	order := a.web().Explain([]byte("/k")).Order
	a.web().SetHealthy(order[0], false)
	explain := "explain /k --admin " + a.address
	expectCommand(t, explain, 0, "Goes to "+order[1], "Home "+order[0]+", passed over: down", strings.Join(order, ", "))
	if got := commandJSON[admin.Explanation](t, explain, 0); got.Backend != order[1] || got.Pool != "web" {
		t.Errorf("got %+v", got)
	}
}

func TestExplainReadsAKeyFromStandardInput(t *testing.T) {
	a := startAdminTarget(t, "")
	const key = " s3cr3t "
	fingerprint := a.web().Explain([]byte(key)).Fingerprint
	for input, want := range map[string]string{
		key:                        fingerprint,
		key + "\n":                 fingerprint,
		"\ufeff" + key + "\r\n":    fingerprint,
		key + "\n" + key:           "more than one line",
		"\n":                       "key is empty",
		strings.Repeat(key, 1<<14): "longer than 64 KiB",
	} {
		var out strings.Builder
		exit := execute(t.Context(), []string{"explain", "-", "--admin", a.address}, strings.NewReader(input), &out, &out)
		if got := out.String(); (exit == 0) != (want == fingerprint) || !strings.Contains(got, want) || strings.Contains(got, "s3cr3t") {
			t.Errorf("%.30q: exit status %d, want %q and no key in\n%s", input, exit, want, got)
		}
	}
}

func TestExplainShowsWhereAHotKeyIsSpread(t *testing.T) {
	a := startAdminTarget(t, "", func(p *proxy.Pool) { p.Balancer.MaxImbalance = 1.05 })
	for range 31 {
		a.get(t, "/k")
	}
	order, served := a.web().Explain([]byte("/k")).Order, map[string]uint64{}
	for _, b := range a.web().Report().Current.Backends {
		served[b.Name] = b.Served
	}
	expectCommand(t, "explain /k --admin "+a.address, 0, "Home "+order[0]+", passed over: imbalance",
		fmt.Sprintf("%d to %s, %d to %s", served[order[1]], order[1], served[order[2]], order[2]))
}
