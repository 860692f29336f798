//go:build unix

package cli

import (
	"strings"
	"testing"
)

func TestExplainDoesNotClaimAPinThatNoRequestMatches(t *testing.T) {
	kwise := runKwise(t, anyPorts+"pools: {web: {backends: '127.0.0.1:1', pins: {10.0.0.0/8: '127.0.0.1:1', 10.0.0.1: '127.0.0.1:1'}}}")
	kwise.Await(1, `level=WARN.*kwise.yaml:3: pools.web.pins: no request can match`)
	for key, applies := range map[string]bool{"10.0.0.1": true, "10.0.0.0/8": false} {
		_, stdout, stderr := invoke(t, "explain", "--admin", kwise.admin, key)
		if strings.Contains(stdout, "is pinned") != applies || strings.Contains(stdout, "no request can have this key") == applies {
			t.Errorf("%s:\n%s%s", key, stdout, stderr)
		}
	}
}
