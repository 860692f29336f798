// Package cli is kwise's command line: one file a command. It wires the other
// packages together and owns the process's signals.
package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"kwise/internal/text"
)

// Main runs the command that the process's arguments name, and returns its
// exit status.
func Main() int {
	return execute(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
}

// execute returns 0 on success and 1 on any failure, which it prints.
func execute(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	lines := strings.Split(strings.TrimSpace(err.Error()), "\n")
	for i, line := range lines {
		lines[i] = text.Printable(strings.ReplaceAll(line, "\t", "  "))
	}
	fmt.Fprintln(stderr, "kwise:", strings.Join(lines, "\n"))
	return 1
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "kwise",
		Short: "A load-balancing reverse proxy that bounds its own imbalance",
		Long: `kwise is a load-balancing reverse proxy that says how uneven its routing can
get, and shows whether it did. Try "kwise demo" first: it needs no setup.`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("kwise {{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w\nSee \"%s --help\"", err, cmd.CommandPath())
	})
	root.AddCommand(
		newRunCommand(),
		newCheckCommand(),
		newStatsCommand(),
		newExplainCommand(),
		newReseedCommand(),
		newDrainCommand(),
		newReloadCommand(),
		newUpgradeCommand(),
		newDemoCommand(),
		newLoadtestCommand(),
		newSimulateCommand(),
		newVersionCommand(),
	)
	return root
}

// untilSignal returns a context that ends at the first SIGINT or SIGTERM. A
// second one ends the process at once. Commands that have nothing to finish or
// report do not call it, and die of the first.
func untilSignal(parent context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(parent)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	finished, finish := context.WithCancel(context.Background())
	go func() {
		defer signal.Stop(signals)
		for range 2 {
			select {
			case <-signals:
				cancel()
			case <-finished.Done():
				return
			}
		}
		// Restoring the default action would not do: the first process of a
		// container ignores the signals that it does not handle.
		os.Exit(1)
	}()
	return ctx, func() { cancel(); finish() }
}

// printJSON is the output of every --json flag.
func printJSON[T any](w io.Writer, v T) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}
