// Command kwise is a load-balancing reverse proxy that says how uneven its
// routing can get, and shows whether it did.
package main

import (
	"os"

	"kwise/internal/cli"
)

func main() {
	os.Exit(cli.Main())
}
