package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/text"
)

const drainPollPeriod = 200 * time.Millisecond

type drainCommand struct {
	adminFlags
	undo    bool
	backend string

	mu       sync.Mutex
	progress io.Writer
}

// drainResult is what one replica said last about the backend.
type drainResult struct {
	Address string `json:"address"`
	*admin.Drain
	Error string `json:"error,omitempty"`
}

func newDrainCommand() *cobra.Command {
	var c drainCommand
	cmd := &cobra.Command{
		Use:   "drain BACKEND",
		Short: "Take a backend out, and wait until it is idle",
		Long: `Stop new requests to a backend, and return once it has none in flight. If that
takes longer than --timeout, the exit status is 1 and the backend stays out.

A drain lasts through reloads, until --undo or a restart of kwise. Give every
replica's address to --admin to drain the backend from all of them.`,
		Example: `  kwise drain 10.0.1.5:8080
  kwise drain 10.0.1.5:8080 --undo`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New(`drain takes the name of one backend; "kwise stats" lists them`)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			fleet, err := c.fleet()
			if err != nil {
				return err
			}
			c.backend, c.progress = args[0], cmd.ErrOrStderr()
			return c.run(cmd.Context(), cmd.OutOrStdout(), fleet)
		},
	}
	c.register(cmd, 5*time.Minute, "how long to wait for the backend to be idle")
	cmd.Flags().BoolVar(&c.undo, "undo", false, "put the backend back")
	return cmd
}

func (c *drainCommand) run(ctx context.Context, w io.Writer, fleet admin.Fleet) error {
	ctx, stop := untilSignal(ctx)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()

	results, errs := make([]drainResult, len(fleet)), make([]error, len(fleet))
	var wg sync.WaitGroup
	for i, client := range fleet {
		wg.Go(func() {
			results[i].Address = client.Address()
			if results[i].Drain, errs[i] = c.drain(ctx, client); errs[i] != nil {
				results[i].Error = errs[i].Error()
			}
		})
	}
	wg.Wait()

	if c.asJSON {
		return errors.Join(append(errs, printJSON(w, map[string][]drainResult{"replicas": results}))...)
	}
	for _, r := range results {
		if r.Error != "" {
			continue
		}
		outcome := "is drained and idle"
		if c.undo {
			outcome = fmt.Sprintf("is back, in state %s", r.State)
		}
		fmt.Fprintln(w, text.Printable(fmt.Sprintf("%s: backend %s of pool %s %s", r.Address, r.Backend, r.Pool, outcome)))
	}
	return errors.Join(errs...)
}

// drain returns the last status that one replica gave, if it gave any.
func (c *drainCommand) drain(ctx context.Context, client *admin.Client) (*admin.Drain, error) {
	status, err := client.SetDraining(ctx, c.pool, c.backend, !c.undo)
	if err != nil {
		return nil, err
	}
	if c.undo {
		return &status, nil
	}
	if status.Available == 0 {
		c.say("%s: pool %s now has no backend up, so its requests may fail; --undo puts this one back", client.Address(), status.Pool)
	}
	if status.InFlight > 0 {
		c.say("%s: waiting for %s, with %d in flight", client.Address(), c.backend, status.InFlight)
	}

	// The first answer is not trusted to say idle: a request that chose the
	// backend just before the drain may not have been counted yet.
	for {
		select {
		case <-time.After(drainPollPeriod):
		case <-ctx.Done():
		}
		next, err := client.DrainStatus(ctx, c.pool, c.backend)
		switch {
		case err != nil && ctx.Err() != nil:
			return &status, fmt.Errorf("%s: gave up waiting for %s, with %d in flight; it stays out until --undo",
				client.Address(), c.backend, status.InFlight)
		case err != nil:
			return &status, fmt.Errorf("%w\nBackend %s was taken out, but is not known to be idle", err, c.backend)
		case next.State != balancer.StateDraining:
			return &next, fmt.Errorf("%s: %s is no longer draining: the drain was undone, or kwise restarted", client.Address(), c.backend)
		case next.InFlight == 0:
			return &next, nil
		}
		status = next
	}
}

func (c *drainCommand) say(format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	fmt.Fprintln(c.progress, text.Printable(fmt.Sprintf(format, args...)))
}
