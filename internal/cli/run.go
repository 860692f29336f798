package cli

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"kwise/internal/config"
)

func newRunCommand() *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use:   "run --config FILE",
		Short: "Run the proxy",
		Long: `Run the proxy and its admin server until a signal stops them.

SIGHUP reloads the config; if it is bad, the previous one stays in force.
SIGTERM or SIGINT turns /readyz off and finishes the requests in flight.
A second SIGTERM or SIGINT ends the process at once.`,
		Example: "  kwise run --config kwise.yaml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			// Caught from the start, since an uncaught SIGHUP is fatal. Those
			// that arrive during a reload add up to one more.
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			defer signal.Stop(hangups)
			// The death of whatever reads the logs must not end the proxy.
			signal.Ignore(syscall.SIGPIPE)

			load := func() (*config.Config, error) { return config.Load(path) }
			cfg, err := load()
			if err != nil {
				return err
			}
			ctx, cancel := untilSignal(cmd.Context())
			defer cancel()
			svc, err := startService(cfg, cmd.ErrOrStderr(), load)
			if err != nil {
				return err
			}

			// A slow reload must not hold up a stop.
			go func() {
				for {
					select {
					case <-hangups:
						_ = svc.reload() // which logs its error
					case <-ctx.Done():
						return
					}
				}
			}()
			<-ctx.Done()
			svc.stop()
			return nil
		},
	}
	addConfigFlag(cmd, &path)
	return cmd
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
