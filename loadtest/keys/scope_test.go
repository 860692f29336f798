package keys

import (
	"fmt"
	"strings"
	"testing"
)

// ownLines write a request as kwise logs it in each format. Its key is its target.
var ownLines = map[string]func(method, target, pool string) string{
	"json": func(method, target, pool string) string {
		if pool != "" {
			pool = fmt.Sprintf(`,"pool":%q,"key":%q`, pool, target)
		}
		return fmt.Sprintf(`{"time":"2030-02-03T10:00:00.000Z","client":"::1","method":%q,"target":%q,"duration_ms":0.1%s}`+"\n", method, target, pool)
	},
	"combined": func(method, target, pool string) string {
		if pool != "" {
			pool = fmt.Sprintf(` pool=%q key=%q`, pool, target)
		}
		return fmt.Sprintf(`::1 - - [03/Feb/2030:10:00:00 +0000] "%s %s HTTP/1.1" 200 5 "-" "x pool=" duration_ms=0.1%s`+"\n", method, target, pool)
	},
}

func TestOnlyThePoolsLinesAreRead(t *testing.T) {
	for format, line := range ownLines {
		// The pool's first line is further down than a field is looked for.
		log := "starting\n" + strings.Repeat(line("GET", "/image", "images"), 2*sampleLines) + line("GET", "/redirected", "") +
			line("PURGE", "/a?k=1", "web") + line("GET", "/a?k=1", "web") + line("GET", "/image", "images") + line("POST", "/b?k=2", "web")

		got, s, err := readAll(strings.NewReader(log), TraceOptions{Field: "query:k", Pool: "web", Broadcast: "PURGE"})
		want := fmt.Sprintf(`format %s, field query:k, pool "web"; requests left out: 2002 not for this pool, 1 broadcast`, format)
		if err != nil || strings.Join(got, " ") != "1 2" || s.Reading() != want || !strings.HasPrefix(s.Warning(), "skipped 1 of 2006 lines") {
			t.Errorf("%s: got %q, %v\n%s\n%s", format, got, err, s.Reading(), s.Warning())
		}

		const pools = `2001 for "images", 3 for "web"`
		got, s, err = readAll(strings.NewReader(log), TraceOptions{})
		if err != nil || len(got) != 2005 || !strings.Contains(s.Warning(), pools) || !strings.Contains(s.Warning(), "--pool") {
			t.Errorf("%s, with no pool chosen: got %d keys, %v, and the warning %q", format, len(got), err, s.Warning())
		}
		if _, _, err = readAll(strings.NewReader(log), TraceOptions{Pool: "api"}); err == nil || !strings.Contains(err.Error(), pools) {
			t.Errorf("%s, for a pool that it lacks: got %v", format, err)
		}
	}
}

func TestOtherLogsHaveNoPoolsButMayHavePurges(t *testing.T) {
	logs := []string{"method,path\nGET,/a\npurge,/b\n", "#Fields: cs-method cs-uri-stem\nGET /a\nPURGE /b\n"}
	for _, f := range logFormats {
		if strings.Contains(f.line, "GET") {
			logs = append(logs, strings.Replace(f.write(2), "GET", "PURGE", 1))
		}
	}
	for _, log := range logs {
		got, s, err := readAll(strings.NewReader(log), TraceOptions{Pool: "web", Broadcast: "BAN PURGE"})
		if err != nil || len(got) != 1 || s.Broadcasts != 1 || s.Pool != "" {
			t.Errorf("%.80q: got %q, %+v, %v", log, got, s, err)
		}
	}
}
