package stats

import (
	"maps"
	"slices"
	"strings"
)

// view is a replica at the moment at which all of them are compared.
type view struct {
	*Tally
	routing map[string]string
}

// differs is Tally.differs, and then compares the settings that both replicas
// know of. They may be of different releases.
func (v view) differs(usual view) (on, detail string) {
	if on, detail = v.Tally.differs(usual.Tally); on != "" {
		return on, detail
	}
	var names []string
	for _, name := range slices.Sorted(maps.Keys(v.routing)) {
		if other, known := usual.routing[name]; known && other != v.routing[name] {
			names = append(names, name)
		}
	}
	if names == nil {
		return "", ""
	}
	return "routing", "it differs from the others in " + strings.Join(names[:min(len(names), 10)], ", ")
}
