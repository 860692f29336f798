package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"kwise/internal/admin"
	"kwise/internal/text"
)

func newExplainCommand() *cobra.Command {
	var flags adminFlags
	cmd := &cobra.Command{
		Use:   "explain KEY",
		Short: "Show where a running kwise sends a key, and why",
		Long: `Show where a request with this key would go now, its home and its failover order.
With max_imbalance, also show where its requests were moved in the open window.
A request with a sticky cookie follows that, and not its key.
Asking counts nothing, and the key is neither logged nor printed.

A KEY of "-" is read from standard input, which keeps a key that is a credential
out of the shell's history and the process list.`,
		Example: `  kwise explain 203.0.113.7
  kwise explain --pool api - < key.txt`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New(`explain takes one key, or "-" to read it from standard input`)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			fleet, err := flags.fleet()
			if err != nil {
				return err
			}
			if len(fleet) > 1 {
				return errors.New(`explain asks one replica; "kwise stats" tells whether several agree`)
			}
			key := []byte(args[0])
			if args[0] == "-" {
				if key, err = readKeyToExplain(cmd); err != nil {
					return fmt.Errorf("standard input: %w", err)
				}
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), flags.timeout)
			defer cancel()
			e, err := fleet[0].Explain(ctx, flags.pool, key)
			if err != nil {
				return err
			}
			if flags.asJSON {
				return printJSON(cmd.OutOrStdout(), e)
			}
			renderExplanation(cmd.OutOrStdout(), e)
			return nil
		},
	}
	flags.register(cmd, adminTimeout, "how long to wait for an answer")
	return cmd
}

// readKeyToExplain returns standard input's one line, without its line end.
func readKeyToExplain(cmd *cobra.Command) ([]byte, error) {
	if file, ok := cmd.InOrStdin().(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		return promptForKey(file, cmd.ErrOrStderr())
	}
	key, err := io.ReadAll(io.LimitReader(text.NewReader(cmd.InOrStdin()), int64(admin.MaxKeyBytes+len("\r\n")+1)))
	key = bytes.TrimSuffix(bytes.TrimSuffix(key, []byte("\n")), []byte("\r"))
	switch {
	case err != nil:
		return nil, err
	case bytes.ContainsRune(key, '\n'):
		return nil, errors.New("there is more than one line, and a key is one")
	case len(key) > admin.MaxKeyBytes:
		return nil, fmt.Errorf("the key is longer than %d KiB", admin.MaxKeyBytes>>10)
	}
	return key, nil
}

// promptForKey reads without echo. In raw mode Ctrl-C is a character that ends
// the read, so the terminal is restored even then.
func promptForKey(terminal *os.File, prompt io.Writer) ([]byte, error) {
	state, err := term.MakeRaw(int(terminal.Fd()))
	if err != nil {
		return nil, err
	}
	key, err := term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{terminal, prompt}, "").ReadPassword("Key (not shown): ")
	const terminalLineRunes = 4096 // package term drops the rest of a line
	switch {
	case errors.Is(err, io.EOF):
		err = errors.New("no key was entered")
	case utf8.RuneCountInString(key) >= terminalLineRunes:
		err = errors.New("the key is too long for a terminal; pipe it in")
	}
	return []byte(key), errors.Join(err, term.Restore(int(terminal.Fd()), state))
}

func renderExplanation(w io.Writer, e admin.Explanation) {
	destination, home := cmp.Or(e.Backend, "nowhere: no backend is available"), cmp.Or(e.Home, "none")
	if e.Cause != "" {
		home += ", passed over: " + e.Cause
	}
	if e.Impossible != "" {
		renderField(w, "Warning", "no request can have this key, so none goes this way and no pin on it applies: "+e.Impossible)
	} else if e.Pinned {
		home += " (the key is pinned to it)"
	}
	renderField(w, "Goes to", destination)
	renderField(w, "Home", home)
	if len(e.Moved) > 0 {
		renderField(w, "Spread", "max_imbalance has moved its requests in this window: "+renderMoves(e.Moved, renderedItems))
	}
	renderField(w, "Order", renderList(e.Order))
	renderField(w, "Pool", fmt.Sprintf("%s, epoch %d, draw %d", e.Pool, e.Epoch, e.Draw))
	renderField(w, "Key", "fingerprint "+e.Fingerprint)
}
