package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"kwise/internal/admin"
)

const (
	minReseedDelay = 100 * time.Millisecond
	maxReseedDelay = 10 * time.Minute
)

type reseedCommand struct {
	adminFlags
	delay time.Duration
	align bool
}

func newReseedCommand() *cobra.Command {
	var c reseedCommand
	cmd := &cobra.Command{
		Use:   "reseed",
		Short: "Give a pool a new seed, on one process or across a fleet",
		Long: `Give a pool a new seed. Most keys then move to another backend, at once or over
the pool's rollover.

With several admin addresses, all replicas move to the same draw at the same
instant. If one of them fails before then, the reseed is called off. A replica
without state_dir forgets such a draw when it restarts; --align brings it back.`,
		Example: `  kwise reseed
  kwise reseed --admin 10.0.0.1:9090,10.0.0.2:9090
  kwise reseed --admin 10.0.0.1:9090,10.0.0.2:9090 --align`,
		Args: flagsOnly,
		RunE: func(cmd *cobra.Command, _ []string) error {
			fleet, err := c.fleet()
			switch {
			case err != nil:
				return err
			case c.delay < minReseedDelay || c.delay > maxReseedDelay:
				return fmt.Errorf("--delay must be from %v to %v", minReseedDelay, maxReseedDelay)
			case len(fleet) > 1:
				return c.reseedFleet(cmd.Context(), cmd.OutOrStdout(), fleet)
			case c.align || cmd.Flags().Changed("delay"):
				return errors.New("--align and --delay are for a fleet: give every replica's address to --admin")
			}
			return c.reseedOne(cmd.Context(), cmd.OutOrStdout(), fleet[0])
		},
	}
	c.register(cmd, adminTimeout, "how long to wait for each answer")
	cmd.Flags().DurationVar(&c.delay, "delay", 3*time.Second, "notice that a fleet is given; every replica must answer within two thirds of it")
	cmd.Flags().BoolVar(&c.align, "align", false, "take no new draw, but bring every replica to the fleet's highest")
	cmd.MarkFlagsMutuallyExclusive("align", "delay")
	return cmd
}

func (c *reseedCommand) reseedOne(ctx context.Context, w io.Writer, client *admin.Client) error {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	result, err := client.Reseed(ctx, c.pool)
	if err != nil {
		return err
	}
	if c.asJSON {
		return printJSON(w, result)
	}
	renderField(w, "Reseeded", "pool "+result.Pool)
	renderField(w, "Seed", describeSeed(result.Seed, time.Now()))
	return nil
}

func (c *reseedCommand) reseedFleet(ctx context.Context, w io.Writer, fleet admin.Fleet) error {
	// An interrupt calls the reseed off, rather than leaving it to happen unseen.
	ctx, stop := untilSignal(ctx)
	defer stop()
	var move admin.Move
	var err error
	if c.align {
		move, err = fleet.Align(ctx, c.pool, c.timeout)
	} else {
		move, err = fleet.Reseed(ctx, c.pool, c.delay, c.timeout)
	}
	if len(move.Replicas) == 0 {
		return err
	}
	if c.asJSON {
		return errors.Join(err, printJSON(w, move))
	}

	rows := [][]string{{"Replica", "Seed"}}
	for _, r := range move.Replicas {
		seed := "unknown: " + r.Error
		if r.Seed != nil {
			seed = describeSeed(*r.Seed, time.Now())
		}
		rows = append(rows, []string{r.Address, seed})
	}
	renderTable(w, "ll", rows)
	if err == nil {
		fmt.Fprintf(w, "All %d replicas of pool %q have taken draw %d.\n", len(fleet), move.Pool, move.Draw)
	}
	return err
}
