package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"kwise/stats"
)

// renderedMoves is the most backends that a window names for one key.
const renderedMoves = 3

// bar is the load that is drawn for a backend.
type bar struct {
	stats.Backend
	amount, mean, limit float64
}

func (l bar) overMean() float64 {
	if l.mean == 0 {
		return 0
	}
	return l.amount / l.mean
}

// barsOf returns the hashed loads, or the served ones where those are what counts:
// under max_imbalance, or with sessions. The legend says which.
func barsOf(win stats.Window) (loads []bar, legend string) {
	served := win.MaxImbalance > 0 || win.Sticky+win.Unhashed > 0
	for _, b := range win.Backends {
		if served {
			loads = append(loads, bar{b, float64(b.Served), b.Share * float64(win.AllRequests()), float64(b.ServedLimit)})
		} else {
			loads = append(loads, bar{b, float64(b.Hashed), b.Expected, b.Limit})
		}
	}
	switch {
	case win.MaxImbalance > 0:
		return loads, "█ served  ┊ mean  ┃ its limit"
	case served:
		return loads, "█ served  ┊ mean"
	}
	return loads, "┊ mean  ┃ limit"
}

// renderServedLimit sets the limit on served load beside the fullest backend's.
func renderServedLimit(w io.Writer, win stats.Window) {
	loads, _ := barsOf(win)
	if win.MaxImbalance == 0 || len(loads) == 0 {
		return
	}
	top := slices.MaxFunc(loads, func(a, b bar) int { return cmp.Compare(a.overMean(), b.overMean()) })
	sentence := fmt.Sprintf("%s by %s, %.2f times its mean. max_imbalance: %v holds it to %s",
		renderCount(top.Served), top.Name, top.overMean(), win.MaxImbalance, renderCount(top.ServedLimit))
	if top.Pinned+top.Sticky > 0 {
		sentence += ", with its pinned and sticky requests, which are not moved"
	}
	renderField(w, "Served", sentence)
}

func renderSpread(w io.Writer, keys []stats.SpreadKey) {
	label := "Spread"
	for _, key := range keys[:min(len(keys), renderedHotKeys)] {
		renderField(w, label, fmt.Sprintf("%s from %s: %s", renderKey(key.Key, key.Fingerprint), key.Home, renderMoves(key.To, renderedMoves)))
		label = ""
	}
}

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
