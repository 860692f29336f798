// Command kwise is a load-balancing reverse proxy that says how uneven its
// routing can get, and shows whether it did.
package main

import (
	"os"
	_ "time/tzdata" // for CRON_TZ where the system has no zone files

	"kwise/internal/cli"
)

func main() {
	os.Exit(cli.Main())
}
