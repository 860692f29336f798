package cli

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"kwise/loadtest/keys"
)

// flagRule refuses some flags, if they are given, in a case where they are wrong.
type flagRule struct {
	flags  string // names, separated by spaces
	broken bool
	reason string // follows the flag's name in the error
}

// checkFlags returns an error for the first given flag that breaks a rule.
func checkFlags(given func(flag string) bool, rules []flagRule) error {
	for _, rule := range rules {
		for name := range strings.FieldsSeq(rule.flags) {
			if rule.broken && given(name) {
				return fmt.Errorf("--%s %s", name, rule.reason)
			}
		}
	}
	return nil
}

// addTraceFlags adds the flags that say how to read a trace.
func addTraceFlags(cmd *cobra.Command, o *keys.TraceOptions) {
	formats := []string{"auto"}
	for _, format := range keys.Formats() {
		formats = append(formats, string(format))
	}
	cmd.Flags().StringVar((*string)(&o.Format), "trace-format", "auto", strings.Join(formats, ", "))
	cmd.Flags().StringVar((*string)(&o.Field), "trace-field", "",
		"what to take from a log: key, uri, path, ip, host, header:NAME, cookie:NAME, query:NAME, a JSON member, or a column's name or number")
	cmd.Flags().StringVar(&o.Pool, "trace-pool", "", "take the lines of the pool with this `name` from kwise's own log (default: the pool under test)")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("trace-format", cobra.FixedCompletions(formats, cobra.ShellCompDirectiveNoFileComp)))
}

// addDistributionFlags adds the flags that describe generated keys.
func addDistributionFlags(cmd *cobra.Command, d *keys.Distribution) {
	flags := cmd.Flags()
	flags.StringVar((*string)(&d.Shape), "distribution", "zipf", "generated keys: uniform, sequential, zipf or hot")
	flags.Uint64Var(&d.Keys, "keys", 100_000, "how many distinct keys can be generated")
	flags.Float64Var(&d.Exponent, "exponent", 1, "skew of zipf, above 0")
	flags.Float64Var(&d.HotShare, "hot-share", 0.5, "share of the requests that hot gives its one key")
}

// readBounded reads a file that a flag names.
func readBounded(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if len(data) > limit {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, limit>>20)
	}
	return data, err
}
