package http2

import "testing"

func TestDecoder_TakesSizeUpdatesOnlyAtTheStartOfABlock(t *testing.T) {
	const (
		entry, newest  = "\x40\x03x-a\x01b", "\xbe"
		to1024, to4096 = "\x3f\xe1\x07", "\x3f\xe1\x1f"
		to0, to8192    = "\x20", "\x3f\xe1\x3f"
	)
	for block, valid := range map[string]bool{
		to1024 + to4096 + newest: true,
		to0 + to4096 + entry:     true,
		to0 + to4096 + newest:    false, // the first update has emptied the table
		to1024 + to8192 + newest: false,
		to1024 + newest + to4096: false,
		to1024 + to4096[:2]:      false,
	} {
		for cut := range len(block) {
			var d decoder
			d.init(1 << 10)
			d.begin(1, new(Stream), true)
			if err := d.write([]byte(entry), true); err != nil {
				t.Fatal(err)
			}
			s := new(Stream)
			d.begin(3, s, true)
			err := d.write([]byte(block[:cut]), false)
			if err == nil {
				err = d.write([]byte(block[cut:]), true)
			}
			if valid != (err == nil) || valid && (len(s.fields) != 1 || !s.fields[0].Is("x-a")) {
				t.Errorf("%q, cut at %d: got %d fields and %v", block, cut, len(s.fields), err)
			}
		}
	}
}
