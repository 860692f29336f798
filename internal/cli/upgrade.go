package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"kwise/internal/admin"
)

func newUpgradeCommand() *cobra.Command {
	var flags adminFlags
	cmd := &cobra.Command{
		Use:   "upgrade",
		Short: "Hand a running kwise's sockets to a new binary",
		Long: `Make a running kwise start the binary that is now at its path, and hand it the
listeners. No connection is refused, and the old process finishes its requests.
Nothing is downloaded: install the new binary first.

If the new process cannot start, the cause is printed, the exit status is 1, and
the old one serves on. Several admin addresses are upgraded in turn, until one fails.`,
		Example: "  install kwise /usr/local/bin/kwise && kwise upgrade",
		Args:    flagsOnly,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return flags.inTurn(cmd.Context(), cmd.OutOrStdout(), "upgraded", func(ctx context.Context, c *admin.Client) (*admin.Upgraded, error) {
				upgraded, err := c.Upgrade(ctx)
				return &upgraded, err
			})
		},
	}
	flags.registerProcess(cmd, time.Minute, "how long to wait for each answer")
	return cmd
}
