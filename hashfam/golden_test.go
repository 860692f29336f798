package hashfam

import (
	"strings"
	"testing"
)

// These vectors pin a format: if one changes, every deployment's keys move.
// They were computed from the documented formulas with unbounded integers.

// splitMix is the SplitMix64 generator, and counts the words taken from it.
type splitMix struct {
	state uint64
	taken int
}

func (s *splitMix) Uint64() uint64 {
	s.taken++
	s.state += 0x9e3779b97f4a7c15
	z := (s.state ^ s.state>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

func TestFamilies_GoldenVectors(t *testing.T) {
	inputs := [...]uint64{0, 1, 0x0123456789abcdef, prime - 1}
	for _, c := range []struct {
		name     string
		d, words int
		want     [len(inputs)]uint64
	}{
		{"polynomial", 8, 8, [...]uint64{0x122145bd91204b98, 0x0aba9dac444f5c3e, 0x0633138273500c2f, 0x0c4226dc06cbcce3}},
		{"polynomial", 5, 5, [...]uint64{0x122145bd91204b98, 0x0580c73cd52103aa, 0x04804fde9d402748, 0x19558230402c964d}},
		{"polynomial", 32, 32, [...]uint64{0x122145bd91204b98, 0x130e423337371099, 0x1db35a477aac6cef, 0x1e64bad50417465b}},
		{"pairwise", 2, 2, [...]uint64{0x122145bd91204b98, 0x09feb771bdd22925, 0x1074d7f555305aca, 0x1a43d409646e6e0b}},
		{"multiply-shift", 2, 4, [...]uint64{0x71c18690ee42c90b, 0x30ad143253d1b573, 0x663037e2d525ba09, 0xe60bb10bb4453bd4}},
		{"matrix", 3, 65, [...]uint64{0x910a2dec89025cc1, 0x2fe1a04dec8cb0a6, 0x7a59e67dc8d50239, 0x422ac8fb8483852c}},
		{"gf2", 8, 8, [...]uint64{0x910a2dec89025cc1, 0x713b8c777df9221a, 0x39143b7302157668, 0x0bb0b43f6e379136}},
		{"gf2", 3, 3, [...]uint64{0x910a2dec89025cc1, 0xd77202a317bee5f8, 0x400a734b257b6f19, 0xbf43492f5a2a5786}},
	} {
		src := &splitMix{state: 1}
		f := mustFamily(t, c.name, c.d).Draw(src)
		if src.taken != c.words {
			t.Errorf("%s/%d took %d words, want %d", c.name, c.d, src.taken, c.words)
		}
		for i, x := range inputs {
			if got := f.Hash(x); got != c.want[i] {
				t.Errorf("%s/%d: Hash(%#x) = %#x, want %#x", c.name, c.d, x, got, c.want[i])
			}
		}
	}
}

func TestPrehash_GoldenVectors(t *testing.T) {
	src := &splitMix{state: 1}
	p := NewPrehash(src)
	if src.taken != 1 {
		t.Errorf("took %d words, want 1", src.taken)
	}
	for _, c := range []struct {
		key  string
		want uint64
	}{
		{"", 0x0000000000000000},
		{"a", 0x122145bd91204bf9},
		{"\x00", 0x122145bd91204b98},
		{"user-42", 0x1f1b1c5c6a4784a0},
		{"user-421", 0x011e101816506e64},
		{"/products/12345?colour=red&size=m", 0x17c2b0dccdf4a8de},
		{strings.Repeat("x", 56), 0x126a8773b0092199},
		{strings.Repeat("x", 57), 0x1297dc4313de6fea},
		{strings.Repeat("é", 100), 0x176fb9147a824420},
	} {
		if got := p.Sum([]byte(c.key)); got != c.want {
			t.Errorf("Sum(%q) = %#x, want %#x", c.key, got, c.want)
		}
	}
}
