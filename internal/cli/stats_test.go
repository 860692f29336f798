package cli

import (
	"testing"

	"kwise/internal/admin"
)

func TestStatsChoosesAWindow(t *testing.T) {
	a := startAdminTarget(t, "")
	stats := "stats --admin " + a.address
	expectCommand(t, stats+" --last", 0, "3 of 3 up", "No window has closed", "No requests")

	a.getMany(t, 30)
	a.web().Reseed()
	a.web().SetHealthy("b", false)
	expectCommand(t, stats, 0, "2 of 3 up; b is down", "the last one that had", "30 requests")

	a.getMany(t, 7)
	expectCommand(t, stats, 0, "(open)", "7 requests")
	expectCommand(t, stats+" --last", 0, "closed by reseed", "30 requests")
	if web := commandJSON[admin.Stats](t, stats, 0).Pools["web"]; web.Current.Requests != 7 || web.History[0].Requests != 30 {
		t.Errorf("got %+v", web)
	}
}

func TestStatsMergesAFleetAndNamesTheRest(t *testing.T) {
	a, b, c, d := startAdminTarget(t, ""), startAdminTarget(t, ""), startAdminTarget(t, ""), startAdminTarget(t, "")
	for _, replica := range []*adminTarget{a, b, c, d} {
		replica.getMany(t, 10)
	}
	stats := "stats --admin " + a.address + "," + b.address + " --admin " + c.address + "," + d.address
	expectCommand(t, stats, 0, "4 of 4 replicas", "40 requests, about 10 distinct keys")

	c.web().Reseed()
	d.stop()
	expectCommand(t, stats, 1, "2 of 4 replicas", "20 requests", c.address+" disagrees on seed", "--align", d.address+" is unreachable")
	if got := commandJSON[admin.FleetStats](t, stats, 1); got.Pools["web"].Current.Requests != 20 || got.Replicas[3].Error == "" {
		t.Errorf("got %+v", got)
	}
}
