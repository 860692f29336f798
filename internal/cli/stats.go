package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/stats"
)

// noticeableSkew is the clock offset from which the fleet view mentions it.
const noticeableSkew = 250 * time.Millisecond

// sliverLength is more than a reseed on breach takes to follow the breach.
const sliverLength = 3 * time.Second

type statsCommand struct {
	adminFlags
	last, check bool
}

func newStatsCommand() *cobra.Command {
	var c statsCommand
	cmd := &cobra.Command{
		Use:   "stats",
		Short: "Show whether a running kwise's pools are all right, and their loads",
		Long: `Show what is wrong with any pool, the worst first, and what to do about it. Then
show each backend's load in the open window, with the variance, the maximum, the
bounds and the verdict, its failures and latency, and any cache's hit rate.

With several admin addresses, the replicas' windows are merged into one report.
A replica that cannot be reached, or disagrees with the rest, is named and left
out, and the exit status is then 1.`,
		Example: `  kwise stats
  kwise stats --check
  kwise stats --pool web --last
  kwise stats --admin 10.0.0.1:9090,10.0.0.2:9090 --json`,
		Args: flagsOnly,
		RunE: func(cmd *cobra.Command, _ []string) error {
			fleet, err := c.fleet()
			if err != nil {
				return err
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), c.timeout)
			defer cancel()
			if len(fleet) > 1 {
				return c.showFleet(ctx, cmd.OutOrStdout(), fleet)
			}
			return c.showOne(ctx, cmd.OutOrStdout(), fleet[0])
		},
	}
	c.register(cmd, adminTimeout, "how long to wait for an answer")
	cmd.Flags().BoolVar(&c.last, "last", false, "show the last closed window instead of the open one")
	cmd.Flags().BoolVar(&c.check, "check", false, "show only the status, and exit with 1 unless that of every pool is ok")
	cmd.MarkFlagsMutuallyExclusive("last", "check")
	cmd.MarkFlagsMutuallyExclusive("last", "json")
	return cmd
}

func (c *statsCommand) showOne(ctx context.Context, w io.Writer, client *admin.Client) error {
	report, err := client.PoolStats(ctx, c.pool)
	if err != nil {
		return err
	}
	names, assessments := slices.Sorted(maps.Keys(report.Pools)), map[string]balancer.Assessment{}
	var unused []string
	for _, name := range names {
		pool := report.Pools[name]
		assessments[name] = pool.Assessment
		if !slices.ContainsFunc(pool.Backends, func(b balancer.BackendReport) bool { return b.Totals.Attempts > 0 }) {
			unused = append(unused, name)
		}
	}
	if c.asJSON {
		return cmp.Or(printJSON(w, report), c.checkStatus(assessments))
	}
	renderStatus(w, assessments, naming("no request has been answered yet in %s", unused))
	if c.check {
		return c.checkStatus(assessments)
	}
	for _, name := range names {
		pool := report.Pools[name]
		fmt.Fprintln(w)
		renderField(w, "Pool", fmt.Sprintf("%s: %s hash, %d-wise, %s placement", name, pool.Family, pool.Independence, pool.Placement))
		renderField(w, "Seed", describeSeed(pool.Seed, report.Time))
		renderField(w, "Backends", describeHealth(pool.Backends))
		if outside := slices.Clone(pool.OutsideBounds); len(outside) > 0 {
			if i := slices.Index(outside, "keyless"); i >= 0 {
				outside[i] += ": " + string(pool.Keyless)
			}
			renderField(w, "Bounds", "do not cover requests placed by "+strings.Join(outside, ", "))
		}
		c.showWindows(w, pool.Current, pool.History)
	}
	return nil
}

func (c *statsCommand) showFleet(ctx context.Context, w io.Writer, fleet admin.Fleet) error {
	report, err := fleet.Stats(ctx, c.pool)
	if err != nil {
		return err
	}
	assessments := map[string]balancer.Assessment{}
	for name, pool := range report.Pools {
		assessments[name] = pool.Assessment
	}
	trouble := errors.Join(fleetTrouble(report), c.checkStatus(assessments))
	if c.asJSON {
		return cmp.Or(printJSON(w, report), trouble)
	}
	var older []string
	for _, r := range report.Replicas {
		if r.NoStatus {
			older = append(older, r.Address)
		}
	}
	caveat := naming("the older release on %s reports no failures or latency", older)
	renderStatus(w, assessments, caveat)
	if c.check {
		return trouble
	}
	for _, name := range slices.Sorted(maps.Keys(report.Pools)) {
		pool := report.Pools[name]
		fmt.Fprintln(w)
		renderField(w, "Pool", fmt.Sprintf("%s, merged from %d of %d replicas: %s", name, len(pool.Replicas), len(fleet), strings.Join(pool.Replicas, ", ")))
		if caveat != "" {
			renderField(w, "Note", caveat)
		}
		for _, r := range report.Replicas {
			if offset := time.Duration(r.ClockOffset * float64(time.Second)); offset.Abs() >= noticeableSkew {
				renderField(w, "Clock", fmt.Sprintf("%s is off by at least %s from this machine", r.Address, renderDuration(offset)))
			}
		}
		c.showWindows(w, pool.Current, pool.History)
	}
	return trouble
}

// naming puts a list of names into a sentence, and is empty without any.
func naming(format string, names []string) string {
	if len(names) == 0 {
		return ""
	}
	return fmt.Sprintf(format, renderList(names))
}

// checkStatus is the error of --check.
func (c *statsCommand) checkStatus(pools map[string]balancer.Assessment) error {
	names := notOK(pools)
	if !c.check || len(names) == 0 {
		return nil
	}
	for i, name := range names {
		names[i] = fmt.Sprintf("%s (%s)", name, statusName(pools[name].Status))
	}
	return fmt.Errorf("the status is not ok in %s", renderList(names))
}

// fleetTrouble names the replicas that a report leaves out, if there are any.
func fleetTrouble(report admin.FleetStats) error {
	var lines []string
	for _, r := range report.Replicas {
		if r.Error != "" {
			lines = append(lines, fmt.Sprintf("%s is unreachable or gave no report: %s", r.Address, r.Error))
		}
	}
	advice := ""
	for _, name := range slices.Sorted(maps.Keys(report.Pools)) {
		for _, d := range report.Pools[name].Disagreements {
			lines = append(lines, fmt.Sprintf("%s disagrees on %s in pool %s: %s", d.Replica, d.On, name, d.Detail))
			if d.On == "seed" {
				advice = "\n" + `If only the draws differ, as after a restart, "kwise reseed --align" with the same addresses mends it.`
			}
		}
	}
	if len(lines) == 0 {
		return nil
	}
	return fmt.Errorf("the report leaves out part of the fleet:\n  %s%s", strings.Join(lines, "\n  "), advice)
}

// showWindows prints the history in a line, and then one window in full.
func (c *statsCommand) showWindows(w io.Writer, current stats.Window, history []stats.Window) {
	if len(history) > 0 {
		renderField(w, "History", describeHistory(history))
	}
	fmt.Fprintln(w)
	idle := func(win stats.Window) bool { return win.AllRequests() == 0 }
	switch {
	case c.last && len(history) == 0:
		fmt.Fprintln(w, "No window has closed yet; this is the open one.")
	case c.last && endsInBreachReseed(history):
		fmt.Fprintln(w, "A reseed cut the last window short; this is the one before, which breached.")
		current = history[len(history)-2]
	case c.last:
		current = history[len(history)-1]
	case idle(current):
		for _, win := range slices.Backward(history) {
			if !idle(win) {
				fmt.Fprintln(w, "The open window has no requests; this is the last one that had.")
				current = win
				break
			}
		}
	}
	renderWindow(w, current)
	renderOutcomes(w, current.Backends)
	renderCache(w, current)
}

// endsInBreachReseed reports whether the last window is only the moment between
// a breach and the reseed that answered it.
func endsInBreachReseed(history []stats.Window) bool {
	if len(history) < 2 {
		return false
	}
	before, last := history[len(history)-2], history[len(history)-1]
	return last.ClosedBy == stats.CutReseed && last.Verdict != stats.Breach && last.End.Sub(last.Start) < sliverLength &&
		before.Verdict == stats.Breach && before.SeedFingerprint == last.SeedFingerprint
}

func describeHistory(history []stats.Window) string {
	counts := map[stats.Verdict]int{}
	for _, win := range history {
		if win.Requests == 0 {
			win.Verdict = "idle"
		}
		counts[win.Verdict]++
	}
	var parts []string
	for _, verdict := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%d %s", counts[verdict], verdict))
	}
	return "of the closed windows, " + strings.Join(parts, ", ")
}

func describeSeed(seed balancer.Seed, now time.Time) string {
	s := fmt.Sprintf("%s (epoch %d, draw %d)", seed.Fingerprint, seed.Epoch, seed.Draw)
	if seed.Rollover < 1 {
		s += fmt.Sprintf(", rolled over for %d%% of keys", int(100*seed.Rollover))
	}
	if !seed.NextReseed.IsZero() {
		s += ", next reseed in " + renderDuration(max(seed.NextReseed.Sub(now), 0))
	}
	return s
}

func describeHealth(backends []balancer.BackendReport) string {
	var troubled, backups []string
	for _, b := range backends {
		if b.Backup {
			backups = append(backups, b.Name)
		}
		if b.State != balancer.StateUp {
			troubled = append(troubled, fmt.Sprintf("%s is %s", b.Name, b.State))
		}
	}
	s := fmt.Sprintf("%d of %d up", len(backends)-len(troubled), len(backends))
	if len(troubled) > 0 {
		s += "; " + renderList(troubled)
	}
	if len(backups) > 0 {
		s += "; as backup: " + renderList(backups)
	}
	return s
}
