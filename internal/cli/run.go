package cli

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/spf13/cobra"

	"kwise/internal/config"
	"kwise/internal/disk"
	"kwise/internal/handover"
)

type runCommand struct {
	path, pidFile, started string
}

func newRunCommand() *cobra.Command {
	var c runCommand
	cmd := &cobra.Command{
		Use:   "run --config FILE",
		Short: "Run the proxy",
		Long: `Run the proxy and its admin server until a signal stops them.

SIGHUP reloads the config; if it is bad, the previous one stays in force.
SIGUSR2 hands the listeners to a new process, as "kwise upgrade" does.
SIGTERM or SIGINT turns /readyz off and finishes the requests in flight.
A second SIGTERM or SIGINT ends the process at once.`,
		Example: "  kwise run --config kwise.yaml",
		RunE:    func(cmd *cobra.Command, _ []string) error { return c.run(cmd.Context(), cmd.ErrOrStderr()) },
	}
	addConfigFlag(cmd, &c.path)
	cmd.Flags().StringVar(&c.pidFile, "pid-file", "", "keep the id of the serving process in `FILE`")
	cmd.Flags().StringVar(&c.started, "started", "", "write to `FILE` what kwise check --started needs")
	return cmd
}

func (c *runCommand) run(ctx context.Context, events io.Writer) error {
	// Caught from the start, since an uncaught SIGHUP is fatal. Those that
	// arrive during a reload add up to one more.
	hangups, upgrades := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	for _, sig := range handover.Signals {
		signal.Notify(upgrades, sig)
	}
	defer signal.Stop(upgrades)
	// The death of whatever reads the logs must not end the proxy.
	signal.Ignore(syscall.SIGPIPE)

	predecessor, err := handover.Inherit()
	if err != nil {
		return err
	}
	o := &origin{path: c.path, program: handover.Self()}
	var cfg *config.Config
	if o.from, err = inherit(predecessor); err == nil {
		cfg, err = o.load()
	}
	ctx, cancel := untilSignal(ctx)
	defer cancel()
	limitHeap(ctx)
	var svc *service
	if err == nil {
		svc, err = c.start(cfg, events, o)
	}
	if predecessor != nil {
		predecessor.Answer(version(), err)
	} else if err == nil {
		svc.notify("READY=1", "STATUS="+servingStatus(version()))
	}
	if err != nil {
		return err
	}

	// A slow reload must not hold up a stop. Both calls log their errors.
	go func() {
		for {
			select {
			case <-hangups:
				_ = svc.reload()
			case <-upgrades:
				_, _ = svc.upgrade()
			case <-svc.running.Done():
				return
			}
		}
	}()
	select {
	case <-svc.replaced:
		svc.retire()
	case <-ctx.Done():
		svc.stop()
		c.removePID()
	}
	return nil
}

// start writes the process's files once it serves, so that a failed upgrade leaves
// them those of the old one.
func (c *runCommand) start(cfg *config.Config, events io.Writer, o *origin) (*service, error) {
	var report bytes.Buffer
	if err := printJSON(&report, newCheckReport(cfg, nil)); err != nil {
		return nil, err
	}
	files := map[string][]byte{c.started: report.Bytes(), c.pidFile: pidLine()}
	delete(files, "")
	for path := range files {
		if err := disk.CheckFile(path); err != nil {
			return nil, err
		}
	}
	svc, err := startService(cfg, events, o)
	if err != nil {
		return nil, err
	}
	for path, content := range files {
		if err := disk.Replace(path, content, 0o644); err != nil {
			svc.log.Error("cannot write a file that describes this process", "error", err)
		}
	}
	return svc, nil
}

// limitHeap has the garbage collector work harder before the process outgrows its
// cgroup, unless GOMEMLIMIT is set. The rest of the cgroup's memory is for the kernel's buffers.
func limitHeap(ctx context.Context) {
	const share = 0.75
	_, _ = memlimit.Set(memlimit.WithRatio(share), memlimit.WithRefreshInterval(ctx, time.Minute)) // there may be no cgroup
}

func pidLine() []byte { return fmt.Appendln(nil, os.Getpid()) }

// removePID leaves a file that another process has written since.
func (c *runCommand) removePID() {
	if content, err := os.ReadFile(c.pidFile); err == nil && bytes.Equal(content, pidLine()) {
		_ = os.Remove(c.pidFile)
	}
}

// addConfigFlag makes --config the command's only operand.
func addConfigFlag(cmd *cobra.Command, path *string) {
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 || *path == "" {
			return fmt.Errorf("name one config file, as in: %s --config kwise.yaml", cmd.CommandPath())
		}
		return nil
	}
	cmd.Flags().StringVarP(path, "config", "c", "", "the YAML config `FILE` (required)")
	cobra.CheckErr(cmd.MarkFlagRequired("config"))
	cobra.CheckErr(cmd.MarkFlagFilename("config", "yaml", "yml", "json"))
}
