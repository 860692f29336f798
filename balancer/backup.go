package balancer

import "slices"

// standbys is the part of a layout that tells backups from the primaries, which
// are the backends of the lowest Standby. It is zero in a pool without backups.
type standbys struct {
	levels []uint16 // of each backend: 0 for a primary, then 1, 2 and so on
	depth  int      // the highest level

	// Homes are those of the primaries alone, so a backup moves no key.
	primaries *layout
	primary   []uint16 // the index of each of them in the whole list
}

// newStandbys takes a list that sortedBackends has returned.
func newStandbys(list []Backend) (s standbys, err error) {
	var ranks []int
	for _, b := range list {
		ranks = append(ranks, b.Standby)
	}
	slices.Sort(ranks)
	if ranks = slices.Compact(ranks); len(ranks) < 2 {
		return s, nil
	}
	var primaries []Backend
	for i, b := range list {
		level, _ := slices.BinarySearch(ranks, b.Standby)
		if s.levels = append(s.levels, uint16(level)); level == 0 {
			primaries, s.primary = append(primaries, b), append(s.primary, uint16(i))
		}
	}
	s.depth = len(ranks) - 1
	s.primaries, err = newLayout(primaries)
	return s, err
}

func (s *standbys) level(i int) int {
	if s.levels == nil {
		return 0
	}
	return int(s.levels[i])
}

// A pass is one look over the members for those of a level and a tier. The passes
// take each level's ready and warming members in turn, and only then the last resorts.

func (s *standbys) passes() int { return 3 * (s.depth + 1) }

func (s *standbys) pass(n int) (level int, t tier) {
	if willing := 2 * (s.depth + 1); n >= willing {
		return n - willing, lastResort
	}
	return n / 2, tier(n % 2)
}

// passOf returns the pass that finds member i in tier t, or passes() if none does.
func (s *standbys) passOf(i int, t tier) int {
	switch t {
	case refusing:
		return s.passes()
	case lastResort:
		return 2*(s.depth+1) + s.level(i)
	default:
		return 2*s.level(i) + int(t)
	}
}

// HasBackups reports whether some of the pool's backends stand by for others.
func (p *Pool) HasBackups() bool { return p.state.Load().layout.depth > 0 }
