package proxy_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"kwise/internal/testkit"
	"kwise/proxy"
)

func TestAccessLog_Formats(t *testing.T) {
	onCases(t, map[string]string{
		"json": `^\{"time":"\d{4}-\d\d-\d\dT[\d:.]{12}Z","client":"127.0.0.1","method":"GET","host":"example.test",` +
			`"target":"/a\?token=REDACTED&b=1","protocol":"HTTP/1.1","status":200,"bytes":2,"duration_ms":[\d.]+,` +
			`"referer":"/\?token=REDACTED","user_agent":"\\"\\u009b","pool":"web","backend":"b0","epoch":0,"attempts":1,"key_fingerprint":"%016x"\}$`,
		"combined": `^127.0.0.1 - - \[\d\d/\w{3}/\d{4}[:\d]{9} [+-]\d{4}\] "GET /a\?token=REDACTED&b=1 HTTP/1.1" 200 2 ` +
			`"/\?token=REDACTED" "\\x22\\xC2\\x9B" duration_ms=[\d.]+ pool="web" backend="b0" epoch=0 attempts=1 key_fingerprint="%016x"$`,
	}, func(t *testing.T, pattern string) {
		p, _ := startPool(t, 1, withKey("query:token"), func(o *proxy.Options) {
			o.AccessLog.Format = proxy.LogFormat(filepath.Base(t.Name()))
			o.Pools[0].Balancer.ShowKeys = false
		})
		p.dial().send(request("GET /a?token=hunter2&b=1", "Referer: /?token=hunter2", "User-Agent: \"\u009b")).wantStatus(200)
		p.stop()
		pattern = fmt.Sprintf(pattern, p.Pools()[0].Fingerprint([]byte("hunter2")))
		if lines := p.access.lines(); len(lines) != 1 || !regexp.MustCompile(pattern).MatchString(lines[0]) {
			t.Errorf("got %s\nwant %s", lines, pattern)
		}
	})
}

func TestAccessLog_SamplesWholeKeys(t *testing.T) {
	t.Parallel()
	const keys, repeats = 200, 3
	p, _ := startPool(t, 1, func(o *proxy.Options) { o.AccessLog.Sample = 0.25 })
	client := p.dial()
	for i := range keys * repeats {
		client.ask(fmt.Sprint(i % keys))
	}
	p.stop()
	lines := map[string]int{}
	for i := range p.access.lines() {
		lines[p.logged(i).Key]++
	}
	for key, n := range lines {
		equal(t, "lines for key "+key, n, repeats)
	}
	if len(lines) < 25 || len(lines) > 75 { // four standard deviations
		t.Errorf("%d of %d keys were logged, want about a quarter", len(lines), keys)
	}
}

func TestAccessLog_DropsLinesRatherThanWait(t *testing.T) {
	t.Parallel()
	unread, blocked := io.Pipe()
	p, _ := startPool(t, 1, func(o *proxy.Options) { o.AccessLog.Writer = blocked })
	client, key := p.dial(), strings.Repeat("k", 30<<10)
	// Twice the queue, since the blocked write holds a batch of its own.
	const requests = 300
	for range requests {
		equal(t, "status", client.ask(key).status(), 200)
	}
	go func() { _, _ = io.Copy(&p.access, unread) }()
	defer blocked.Close()
	testkit.Eventually(t, "every line to be written or counted", func() bool {
		return len(p.access.lines())+int(p.Counters().AccessLogDropped) == requests
	})
	equal(t, "some were dropped", p.Counters().AccessLogDropped > 0, true)
}

func TestAccessLog_ReloadReopensTheFile(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "access.log")
	p, _ := startPool(t, 1, func(o *proxy.Options) { o.AccessLog.Path = file })
	holds := func(file, key string) bool {
		data, _ := os.ReadFile(file)
		return strings.Count(string(data), "\n") == 1 && strings.Contains(string(data), `"key":"`+key)
	}
	client := p.dial()
	client.ask("before")
	testkit.Eventually(t, "the first line", func() bool { return holds(file, "before") })
	must(t, os.Rename(file, file+".1"))
	p.reload()
	client.ask("after")
	p.stop()
	equal(t, "each file has its line", holds(file+".1", "before") && holds(file, "after"), true)
}
