package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"kwise/internal/config"
	"kwise/internal/text"
)

// checkReport is the output of kwise check --json.
type checkReport struct {
	Valid    bool          `json:"valid"`
	Errors   []string      `json:"errors"`
	Warnings []string      `json:"warnings"`
	Listen   []string      `json:"listen"`
	Admin    string        `json:"admin,omitempty"`
	Pools    []checkedPool `json:"pools"`
	Fixed    config.Fixed  `json:"fixed,omitempty"`
}

type checkedPool struct {
	Name      string `json:"name"`
	Backends  int    `json:"backends"`
	Discovery string `json:"discovery,omitempty"`
	Pins      int    `json:"pins"`
}

func newCheckCommand() *cobra.Command {
	var path, started string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check --config FILE",
		Short: "Check a config without running it",
		Long: `Check a config, with the files and environment variables that it names.
It fails if a start would, for this user on this machine, unless the cause is a
port that is taken. No backend is contacted, and it is safe beside a running
kwise. The exit status is 0 if the config is valid, and 1 if not.`,
		Example: "  kwise check --config kwise.yaml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := checkConfig(path, started)
			report := newCheckReport(cfg, err)
			if asJSON {
				if err := printJSON(cmd.OutOrStdout(), report); err != nil {
					return err
				}
			} else if err == nil {
				report.print(cmd.OutOrStdout(), path)
				for _, warning := range report.Warnings {
					fmt.Fprintln(cmd.ErrOrStderr(), "warning:", text.Printable(warning))
				}
			}
			return err
		},
	}
	addConfigFlag(cmd, &path)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().StringVar(&started, "started", "", "also fail on changes that need a restart; `FILE` is from kwise run --started, or this command's --json at that time")
	return cmd
}

// maxCheckReport bounds the file of --started.
const maxCheckReport = 16 << 20

func checkConfig(path, started string) (*config.Config, error) {
	var earlier checkReport
	if started != "" {
		data, err := readBounded(started, maxCheckReport)
		if err != nil {
			return nil, fmt.Errorf("--started: %w", err)
		}
		if json.Unmarshal(data, &earlier) != nil || earlier.Fixed == nil {
			return nil, fmt.Errorf("--started: %s is not what kwise check --json prints for a valid config", started)
		}
	}
	cfg, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	return cfg, errors.Join(cfg.CheckHost(), cfg.Follow(earlier.Fixed))
}

func newCheckReport(cfg *config.Config, err error) checkReport {
	r := checkReport{Errors: []string{}, Warnings: []string{}, Listen: []string{}, Pools: []checkedPool{}}
	if err != nil {
		r.Errors = strings.Split(err.Error(), "\n")
		return r
	}
	r.Valid, r.Admin, r.Fixed = true, cfg.Admin.Listen, cfg.Fixed()
	r.Warnings = append(r.Warnings, cfg.Warnings()...)
	for _, l := range cfg.Proxy.Listeners {
		r.Listen = append(r.Listen, l.Address)
	}
	for _, p := range cfg.Proxy.Pools {
		r.Pools = append(r.Pools, checkedPool{p.Balancer.Name, len(p.Backends), p.Discovery.Name, len(p.Balancer.Pins)})
	}
	return r
}

func (r checkReport) print(w io.Writer, path string) {
	lines := []string{path + " is valid", "  listen: " + strings.Join(r.Listen, ", ")}
	if r.Admin != "" {
		lines = append(lines, "  admin: "+r.Admin)
	}
	for _, p := range r.Pools {
		line := fmt.Sprintf("  pool %s: backends %d", p.Name, p.Backends)
		if p.Discovery != "" {
			line += ", discovery " + p.Discovery
		}
		if p.Pins > 0 {
			line += fmt.Sprintf(", pins %d", p.Pins)
		}
		lines = append(lines, line)
	}
	for _, line := range lines {
		fmt.Fprintln(w, text.Printable(line))
	}
}
