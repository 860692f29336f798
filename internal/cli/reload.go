package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"kwise/internal/admin"
	"kwise/internal/text"
)

// replicaResult is what became of an order to one replica.
type replicaResult struct {
	Address string `json:"address"`
	Status  string `json:"status"`
	*admin.Upgraded
	Error string `json:"error,omitempty"`
}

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

// inTurn gives each replica an order. It stops at the first failure, which the
// same file or binary would repeat on the rest.
func (f *adminFlags) inTurn(ctx context.Context, w io.Writer, done string, order func(context.Context, *admin.Client) (*admin.Upgraded, error)) error {
	fleet, err := f.fleet()
	if err != nil {
		return err
	}
	var results []replicaResult
	for _, client := range fleet {
		r := replicaResult{Address: client.Address(), Status: "skipped"}
		if err == nil {
			ctx, cancel := context.WithTimeout(ctx, f.timeout)
			r.Status = done
			if r.Upgraded, err = order(ctx, client); err != nil {
				r.Status, r.Upgraded, r.Error = "failed", nil, err.Error()
			}
			cancel()
		}
		results = append(results, r)
		if line := r.Address + ": " + r.Status; !f.asJSON && r.Error == "" {
			if r.Upgraded != nil {
				line += fmt.Sprintf(" to version %s, as process %d", r.Version, r.PID)
			}
			fmt.Fprintln(w, text.Printable(line))
		}
	}
	if f.asJSON {
		return errors.Join(err, printJSON(w, results))
	}
	return err
}
