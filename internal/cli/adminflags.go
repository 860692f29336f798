package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kwise/internal/admin"
	"kwise/internal/text"
)

const (
	maxAdminAddresses = 256
	maxTokenFileBytes = 16 << 10
	adminTimeout      = 10 * time.Second
)

// adminFlags are the flags of the commands that talk to a running kwise.
type adminFlags struct {
	addresses []string
	tokenFile string
	pool      string
	timeout   time.Duration
	asJSON    bool
}

func (f *adminFlags) register(cmd *cobra.Command, timeout time.Duration, timeoutUsage string) {
	f.registerProcess(cmd, timeout, timeoutUsage)
	cmd.Flags().StringVar(&f.pool, "pool", "", "the pool's `name`, if there are several")
}

// registerProcess is register for a command that is about no one pool.
func (f *adminFlags) registerProcess(cmd *cobra.Command, timeout time.Duration, timeoutUsage string) {
	flags := cmd.Flags()
	flags.StringSliceVar(&f.addresses, "admin", []string{admin.DefaultAddress}, "admin `address`, as host:port or a URL")
	flags.StringVar(&f.tokenFile, "token-file", "", "`file` that holds the admin token (default $"+admin.TokenVariable+")")
	flags.DurationVar(&f.timeout, "timeout", timeout, timeoutUsage)
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
}

// fleet checks the flags, and returns a client for each address.
func (f *adminFlags) fleet() (admin.Fleet, error) {
	switch {
	case f.timeout <= 0:
		return nil, errors.New("--timeout must be positive")
	case len(f.addresses) == 0 || len(f.addresses) > maxAdminAddresses:
		return nil, fmt.Errorf("--admin takes from 1 to %d addresses", maxAdminAddresses)
	}
	token, err := f.token()
	if err != nil {
		return nil, err
	}
	fleet := make(admin.Fleet, len(f.addresses))
	for i, address := range f.addresses {
		fleet[i] = admin.NewClient(strings.TrimSpace(address), token)
		if err := fleet[i].Validate(); err != nil {
			return nil, err
		}
	}
	return fleet, nil
}

// token has no flag of its own, which other users could read in a process list.
func (f *adminFlags) token() (string, error) {
	if f.tokenFile == "" {
		return strings.TrimSpace(os.Getenv(admin.TokenVariable)), nil
	}
	file, err := os.Open(f.tokenFile)
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(text.NewReader(file), maxTokenFileBytes))
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	token := strings.TrimSpace(string(data))
	if token == "" {
		return "", fmt.Errorf("--token-file: %s is empty", f.tokenFile)
	}
	return token, nil
}

// flagsOnly refuses arguments, which are most likely meant as addresses.
func flagsOnly(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	advice := "name an address with --admin"
	if cmd.Flags().Lookup("pool") != nil {
		advice += ", and a pool with --pool"
	}
	return fmt.Errorf("%s takes no arguments: %s", cmd.CommandPath(), advice)
}

// replicaResult is what became of an order to one replica.
type replicaResult struct {
	Address string `json:"address"`
	Status  string `json:"status"`
	*admin.Upgraded
	Error string `json:"error,omitempty"`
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
