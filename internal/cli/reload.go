package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"kwise/internal/admin"
)

func newReloadCommand() *cobra.Command {
	var flags adminFlags
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Make a running kwise read its config again",
		Long: `Make a running kwise read its config again. If it refuses the file, the cause is
printed, the exit status is 1, and the previous config stays in force.

Several admin addresses are reloaded in turn, until one fails.`,
		Example: "  kwise reload\n  kwise reload --admin 10.0.0.1:9090,10.0.0.2:9090",
		Args:    flagsOnly,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return flags.inTurn(cmd.Context(), cmd.OutOrStdout(), "reloaded", func(ctx context.Context, c *admin.Client) (*admin.Upgraded, error) {
				return nil, c.Reload(ctx)
			})
		},
	}
	flags.registerProcess(cmd, time.Minute, "how long to wait for each answer")
	return cmd
}
