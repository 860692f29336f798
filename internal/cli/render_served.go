package cli

import (
	"fmt"
	"strings"

	"kwise/stats"
)

// renderMoves says where a key's moved requests went.
func renderMoves(moves []stats.Move, shown int) string {
	var parts []string
	for _, m := range moves[:min(len(moves), shown)] {
		parts = append(parts, fmt.Sprintf("%s to %s", renderCount(m.Requests), m.Backend))
	}
	if more := len(moves) - shown; more > 0 {
		parts = append(parts, fmt.Sprintf("and some to %d more", more))
	}
	return strings.Join(parts, ", ")
}
