package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/text"
)

const (
	drainPollPeriod = 200 * time.Millisecond
	probePollPeriod = 50 * time.Millisecond
)

type drainCommand struct {
	adminFlags
	undo, force bool
	idle        time.Duration
	backend     string

	busy atomic.Int64 // replicas on which the backend is not yet seen to be idle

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

In a sticky pool the backend keeps its sessions and gets no new ones. The command
then waits until it has had no request for --idle, on all the replicas at once.
--force ends its sessions instead: each is placed afresh at its next request.

--undo puts the backend back by slow start. In a pool with probes it waits for
one, and the exit status is 1 if the backend fails it.

A drain lasts through reloads, until --undo or a restart without state_dir.
Give every replica's address to --admin to drain the backend from all of them.`,
		Example: `  kwise drain 10.0.1.5:8080
  kwise drain 10.0.1.5:8080 --idle 15m --timeout 2h
  kwise drain 10.0.1.5:8080 --force
  kwise drain 10.0.1.5:8080 --undo`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New(`drain takes the name of one backend; "kwise stats" lists them`)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkFlags(cmd.Flags().Changed, []flagRule{
				{"force idle", c.undo, "cannot be combined with --undo"},
				{"idle", c.force, "cannot be combined with --force, which does not wait for sessions"},
				{"idle", c.idle < 0, "cannot be negative"},
			}); err != nil {
				return err
			}
			fleet, err := c.fleet()
			if err != nil {
				return err
			}
			c.backend, c.progress = args[0], cmd.ErrOrStderr()
			return c.run(cmd.Context(), cmd.OutOrStdout(), fleet)
		},
	}
	c.register(cmd, 5*time.Minute, "how long to wait for the backend to be idle")
	cmd.Flags().DurationVar(&c.idle, "idle", 30*time.Second, "in a sticky pool, the silence after which the backend's sessions count as over")
	cmd.Flags().BoolVar(&c.force, "force", false, "in a sticky pool, move the backend's sessions instead of waiting for them")
	cmd.Flags().BoolVar(&c.undo, "undo", false, "put the backend back")
	return cmd
}

func (c *drainCommand) run(ctx context.Context, w io.Writer, fleet admin.Fleet) error {
	ctx, stop := untilSignal(ctx)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()

	results, errs := make([]drainResult, len(fleet)), make([]error, len(fleet))
	c.busy.Store(int64(len(fleet)))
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
	if c.undo {
		return c.putBack(ctx, client)
	}
	// The first answer is not trusted to say idle: a request that chose the
	// backend just before the drain may not have been counted yet.
	idle := false
	setIdle := func(now bool) {
		switch {
		case now && !idle:
			c.busy.Add(-1)
		case idle && !now:
			c.busy.Add(1)
		}
		idle = now
	}
	defer setIdle(true) // a replica that has failed holds up no other

	status, err := c.begin(ctx, client)
	if err != nil {
		return nil, err
	}
	// A session can go from one replica to another, so an idle one is watched
	// until all are.
	for !idle || status.KeepsSessions && c.busy.Load() > 0 {
		select {
		case <-time.After(drainPollPeriod):
		case <-ctx.Done():
		}
		next, err := client.DrainStatus(ctx, c.pool, c.backend)
		switch {
		case err != nil && ctx.Err() != nil && idle:
			return &status, nil
		case err != nil && ctx.Err() != nil:
			return &status, fmt.Errorf("%s: gave up waiting for %s; it stays out until --undo", client.Address(), c.awaited(status))
		case err != nil:
			return &status, fmt.Errorf("%w\nBackend %s was taken out, but is not known to be idle", err, c.backend)
		case next.State != balancer.StateDraining:
			return &next, fmt.Errorf("%s: %s is no longer draining: the drain was undone, or kwise restarted", client.Address(), c.backend)
		}
		status = next
		setIdle(c.isIdle(status))
	}
	return &status, nil
}

// putBack undoes the drain on one replica, and fails unless the backend then gets requests.
func (c *drainCommand) putBack(ctx context.Context, client *admin.Client) (*admin.Drain, error) {
	status, err := client.SetDraining(ctx, c.pool, c.backend, false)
	if err != nil {
		return nil, err
	}
	for status.State == balancer.StateJoining {
		select {
		case <-time.After(probePollPeriod):
		case <-ctx.Done():
		}
		next, err := client.DrainStatus(ctx, c.pool, c.backend)
		if err != nil {
			return &status, fmt.Errorf("%w\nThe drain of %s is undone, but the result of its probe is not known", err, c.backend)
		}
		status = next
	}
	switch status.State {
	case balancer.StateDown:
		err = fmt.Errorf("%s: the drain of %s is undone, but it fails its probe; it gets requests once it passes", client.Address(), c.backend)
	case balancer.StateEjected:
		err = fmt.Errorf("%s: the drain of %s is undone, but it is ejected; it gets requests once that ends", client.Address(), c.backend)
	case balancer.StateDraining:
		err = fmt.Errorf("%s: %s has been drained again", client.Address(), c.backend)
	default:
	}
	return &status, err
}

// begin starts the drain on one replica, and says what it will wait for.
func (c *drainCommand) begin(ctx context.Context, client *admin.Client) (status admin.Drain, err error) {
	if c.force {
		status, err = client.ForceDrain(ctx, c.pool, c.backend)
	} else {
		status, err = client.SetDraining(ctx, c.pool, c.backend, true)
	}
	if err != nil {
		return status, err
	}
	if status.Available == 0 {
		c.say("%s: pool %s now has no backend up, so its requests may fail; --undo puts this one back", client.Address(), status.Pool)
	}
	if !c.isIdle(status) {
		c.say("%s: waiting for %s", client.Address(), c.awaited(status))
	}
	return status, nil
}

func (c *drainCommand) isIdle(status admin.Drain) bool {
	return status.InFlight == 0 && (!status.KeepsSessions || status.IdleSeconds >= c.idle.Seconds())
}

func (c *drainCommand) awaited(status admin.Drain) string {
	if status.KeepsSessions {
		return fmt.Sprintf("the sessions of %s to be silent for %v, with %d in flight (--force ends them)", c.backend, c.idle, status.InFlight)
	}
	return fmt.Sprintf("%s, with %d in flight", c.backend, status.InFlight)
}

func (c *drainCommand) say(format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	fmt.Fprintln(c.progress, text.Printable(fmt.Sprintf(format, args...)))
}
