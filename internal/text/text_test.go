package text

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestReaderDecodes(t *testing.T) {
	want := strings.Repeat("key: größe 鍵 🔑\r\n", 1000)
	for name, enc := range map[string]encoding.Encoding{
		"utf-8":           encoding.Nop,
		"utf-8 marked":    utf16.UTF8BOM,
		"utf-16le":        utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM),
		"utf-16be":        utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM),
		"utf-16le marked": utf16.UTF16(utf16.LittleEndian, utf16.UseBOM),
		"utf-16be marked": utf16.UTF16(utf16.BigEndian, utf16.UseBOM),
		"utf-32le marked": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"utf-32be marked": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		saved, err := enc.NewEncoder().String(want)
		if err != nil {
			t.Fatal(err)
		}
		for _, r := range []io.Reader{strings.NewReader(saved), iotest.OneByteReader(strings.NewReader(saved))} {
			if got, err := io.ReadAll(NewReader(r)); err != nil || string(got) != want {
				t.Errorf("%s: got %.30q, %v; want %.30q", name, got, err, want)
			}
		}
	}
}

func TestReaderLeavesOtherBytesAlone(t *testing.T) {
	for _, want := range []string{"", "a", "caf\xe9\n", "a\x00b\nand more\n", "\x00\x00\x00\x00\x00\x00"} {
		if got, err := io.ReadAll(NewReader(strings.NewReader(want))); err != nil || string(got) != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

func TestReaderReportsAnEarlyError(t *testing.T) {
	r := NewReader(iotest.TimeoutReader(strings.NewReader("ab")))
	if got, err := io.ReadAll(r); string(got) != "ab" || !errors.Is(err, iotest.ErrTimeout) {
		t.Errorf("got %q, %v; want the bytes and then the timeout", got, err)
	}
}

func TestPrintable(t *testing.T) {
	for in, want := range map[string]string{
		`größe "鍵" \n`:   `größe "鍵" \n`,
		"\x1b[2Ja\r\nb":  `\x1b[2Ja\r\nb`,
		"caf\xe9":        `caf\xe9`,
		"a\u202eb\u009b": `a\u202eb\u009b`,
	} {
		if got := Printable(in); got != want {
			t.Errorf("Printable(%q) = %s, want %s", in, got, want)
		}
	}
}

func FuzzPrintable(f *testing.F) {
	f.Add("a\x1b\xff\u2028")
	f.Fuzz(func(t *testing.T, s string) {
		got := Printable(s)
		if !utf8.ValidString(got) || strings.ContainsFunc(got, unicode.IsControl) || Printable(got) != got {
			t.Errorf("Printable(%q) = %q", s, got)
		}
	})
}
