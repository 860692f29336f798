package keys

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

const (
	listSample     = "alpha\ncafé au lait\nalpha\n"
	combinedSample = `192.0.2.1 - - [20/Dec/2026:06:00:00 +0000] "GET /a?x=1 HTTP/1.1" 200 5 "-" "curl/8" web b1 0 -
2001:db8::1 - j doe [20/Dec/2026:06:00:01 +0000] "POST /caf\xC3\xA9\"\\ HTTP/2.0" 404 -
example.com:443 192.0.2.3 - - [20/Dec/2026:06:00:02 +0000] "GET /old" 200 5 "-" "a [b] \"c\""
`
	ownCombinedSample = `::1 - - [t] "GET / HTTP/1.1" 200 5 "-" "-" duration_ms=0.1 pool="web" epoch=0 key_fingerprint="00ff" key="a\x22b"
::1 - - [t] "GET / HTTP/1.1" 200 5 "x key=" "y" duration_ms=0.1 pool="web" key_fingerprint="00ee"
::1 - - [t] "GET / HTTP/1.1" 404 5 "-" "-" duration_ms=0.1 pool="web"
`
	jsonSample = `{"client":"192.0.2.1","host":"a.test","target":"/a?x=1","key_fingerprint":"00ff","key":"café"}
{"client":"[2001:db8::1]:4000","host":"b.test","target":"/b","key_fingerprint":"00ee"}
{"client":"192.0.2.3","host":"c.test","target":"/c"}
`
)

func readAll(r io.Reader, opts TraceOptions) ([]string, Summary, error) {
	trace, err := Open("-", r, opts)
	if err != nil {
		return nil, Summary{}, err
	}
	var got []string
	for {
		key, err := trace.Next()
		if errors.Is(err, io.EOF) {
			return got, trace.Summary(), nil
		} else if err != nil {
			return got, trace.Summary(), err
		}
		got = append(got, string(key))
	}
}

func zipped(s string) string {
	var buf bytes.Buffer
	w := gzip.NewWriter(&buf)
	_, _ = io.WriteString(w, s)
	w.Close()
	return buf.String()
}

func utf16(order unicode.Endianness, bom unicode.BOMPolicy) func(string) string {
	return func(s string) string {
		out, _ := unicode.UTF16(order, bom).NewEncoder().String(s)
		return out
	}
}

// savings returns the ways in which editors and shells save a text.
func savings() map[string]func(string) string {
	crlf := strings.NewReplacer("\n", "\r\n").Replace
	windows := utf16(unicode.LittleEndian, unicode.UseBOM)
	return map[string]func(string) string{
		"plain":          func(s string) string { return s },
		"no last ending": strings.TrimSpace,
		"CRLF":           crlf,
		"CR":             strings.NewReplacer("\n", "\r").Replace,
		"padded":         strings.NewReplacer("\n", " \t\n").Replace,
		"joined BOMs":    func(s string) string { return "\ufeff" + strings.Replace(s, "\n", "\n\ufeff", 1) },
		"UTF-16LE":       func(s string) string { return windows(crlf(s)) },
		"bare UTF-16BE":  utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"gzip UTF-16":    func(s string) string { return zipped(windows(s)) },
		"joined gzip":    func(s string) string { return zipped(s[:9]) + zipped(s[9:]) },
	}
}

func TestTraceReadsEveryFormatHoweverItIsSaved(t *testing.T) {
	for _, tc := range []struct {
		text   string
		format Format
		field  Field
		want   []string
	}{
		{listSample, List, "", []string{"alpha", "café au lait", "alpha"}},
		{combinedSample, Combined, "", []string{"/a?x=1", `/café"\`, "/old"}},
		{combinedSample, Combined, Path, []string{"/a", `/café"\`, "/old"}},
		{combinedSample, Combined, "IP", []string{"192.0.2.1", "2001:db8::1", "192.0.2.3"}},
		{ownCombinedSample, Combined, Key, []string{`a"b`, "00ee", ""}},
		{jsonSample, JSON, "", []string{"café", "00ee", ""}},
		{jsonSample, JSON, IP, []string{"192.0.2.1", "2001:db8::1", "192.0.2.3"}},
		{jsonSample, JSON, Path, []string{"/a", "/b", "/c"}},
		{jsonSample, JSON, Host, []string{"a.test", "b.test", "c.test"}},
	} {
		for name, save := range savings() {
			got, s, err := readAll(iotest.OneByteReader(strings.NewReader(save(tc.text))), TraceOptions{Field: tc.field})
			if err != nil || !slices.Equal(got, tc.want) || s.Format != tc.format || s.Warning() != "" {
				t.Errorf("%s, field %q, %s: got %q, %+v, %v; want %q", tc.format, tc.field, name, got, s, err, tc.want)
			}
		}
	}
}

func TestTraceCountsOddLines(t *testing.T) {
	for _, tc := range []struct{ text, want string }{
		{"caf\xe9\nb\n", "1 of 2 keys are not UTF-8, and were used byte for byte"},
		{jsonSample + "{\"key\":\"caf\xe9\"}", "skipped 1 of 4 lines as odd: 1 not UTF-8 (first at line 4)"},
		{
			"a\n\nb\x01\n" + strings.Repeat("x", maxLineBytes+1) + "\n" + strings.Repeat("x", maxKeyBytes+1) + "\nc\n",
			"skipped 4 of 6 lines as odd: 1 blank (first at line 2), 1 control character in the key (first at line 3), 2 too long (first at line 4)",
		},
		{
			"half a line\" 200 5\n" + combinedSample + `::1 - - [t] "-" 400 0` + "\n" + `::1 - - [t] "GET /\x0D\x0A HTTP/1.1" 400 0`,
			"skipped 3 of 6 lines as odd: 1 not an access log line (first at line 1), 1 no HTTP request (first at line 5), 1 control character in the key (first at line 6)",
		},
		{
			`{"level":"INFO","msg":"listening"}` + "\n" + jsonSample + `{"key":{}}` + "\n" + `{"key":"cut`,
			"skipped 3 of 6 lines as odd: 2 not a line of kwise's access log (first at line 1), 1 not a JSON object (first at line 6)",
		},
	} {
		if _, s, err := readAll(strings.NewReader(tc.text), TraceOptions{}); err != nil || s.Warning() != tc.want {
			t.Errorf("got  %s (%v)\nwant %s", s.Warning(), err, tc.want)
		}
	}
}

func TestTraceNamesWhatIsWrong(t *testing.T) {
	whole := zipped(strings.Repeat(listSample, 50))
	for _, tc := range []struct {
		text string
		opts TraceOptions
		want string
	}{
		{"", TraceOptions{}, "standard input is empty"},
		{"[\n  {\n    \"key\": \"a\"\n  }\n]\n", TraceOptions{}, "JSON array"},
		{listSample, TraceOptions{Format: JSON}, "no keys in the json format"},
		{listSample, TraceOptions{Format: "xml"}, `unknown trace format "xml"`},
		{combinedSample, TraceOptions{Field: Key}, `no field "key"`},
		{combinedSample, TraceOptions{Field: Host}, `no field "host"`},
		{whole[:len(whole)-6], TraceOptions{}, "cut short"},
		{"\x28\xb5\x2f\xfd....", TraceOptions{}, "zstd"},
	} {
		if _, _, err := readAll(strings.NewReader(tc.text), tc.opts); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("got %v, want an error with %q", err, tc.want)
		}
	}
}

func TestOpenReadsAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys.gz")
	if _, err := Open(path, nil, TraceOptions{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("missing file: got %v", err)
	}
	if err := os.WriteFile(path, []byte(zipped(listSample)), 0o600); err != nil {
		t.Fatal(err)
	}
	trace, err := Open(path, nil, TraceOptions{})
	if err != nil {
		t.Fatal(err)
	}
	defer trace.Close()
	if key, err := trace.Next(); string(key) != "alpha" || err != nil {
		t.Errorf("got %q, %v", key, err)
	}
}

// FuzzTrace checks that every key can be sent as a header value, and that
// every line is accounted for, but for a table's headings and long rows.
func FuzzTrace(f *testing.F) {
	for _, sample := range []string{listSample, combinedSample, ownCombinedSample, jsonSample, zipped(listSample), "\xff\xfea\x00\r\x00"} {
		f.Add(sample)
	}
	for _, format := range logFormats {
		f.Add(format.write(2))
	}
	f.Fuzz(func(t *testing.T, input string) {
		for _, opts := range []TraceOptions{{}, {Format: List}, {Format: Combined, Field: Path}, {Format: Combined, Field: IP}, {Format: Combined, Field: Key}, {Format: JSON, Field: IP},
			{Field: "2"}, {Field: Host}, {Field: "cookie:sid"}, {Field: "query:q"}, {Format: CSV}, {Format: HAProxy, Field: IP}, {Format: Envoy}, {Format: AWS}} {
			got, s, err := readAll(strings.NewReader(input), opts)
			for _, key := range got {
				if strings.ContainsAny(key, "\r\n\x00") || len(key) > maxKeyBytes {
					t.Fatalf("%+v: unsafe key %q", opts, key)
				}
			}
			lines := s.Requests
			for _, odd := range s.Odd {
				lines += odd.Lines
			}
			plain := err == nil && utf8.ValidString(input) && !strings.ContainsAny(input, "\r\x00")
			if want := int64(strings.Count(strings.TrimSuffix(input, "\n"), "\n") + 1); plain && (lines > want || lines < want && s.Format != CSV) {
				t.Fatalf("%+v: accounted for %d of %d lines", opts, lines, want)
			}
			if s.Requests != int64(len(got)) {
				t.Fatalf("%+v: counted %d of %d requests", opts, s.Requests, len(got))
			}
		}
	})
}
