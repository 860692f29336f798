package cli

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"strings"
	"testing"
)

func TestDemoLosesNothingAcrossReseeds(t *testing.T) {
	r, _ := invokeLoad(t, 0, strings.Fields("demo -d 1s --rate 300 --reseed-every 200ms")...)
	checkServed(t, r, 300)
	seeds := map[string]bool{}
	for _, w := range r.Pools[testbedPool].Windows {
		seeds[w.SeedFingerprint] = true
	}
	if len(seeds) < 2 {
		t.Errorf("the demo used %d seeds", len(seeds))
	}
}

func TestDemoShowsThePoolBeforeAndAfterTheLimit(t *testing.T) {
	const demo = "demo -d 1s --rate 600 --reseed-every 24h --distribution hot"
	expectCommand(t, demo, 0, "Before With plain hashing", "After With max_imbalance: 1.05, it served 1.", "were moved")
	expectCommand(t, demo+" --max-imbalance 0.5", 1, "--max-imbalance must be from 1")
}

func TestDemoServesItsAddressesUntilInterrupted(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	r, w := io.Pipe()
	exit := make(chan int, 1)
	go func() {
		defer w.Close()
		exit <- execute(ctx, strings.Fields("demo -d 1m --rate 200 --reseed-every 500ms"), nil, w, w)
	}()
	var printed strings.Builder
	reached := 0
	for lines := bufio.NewScanner(r); lines.Scan(); {
		printed.WriteString(lines.Text() + "\n")
		switch words := append(strings.Fields(lines.Text()), ""); words[0] {
		case "Proxy", "Dashboard":
			if response, err := http.Get(words[1]); err == nil {
				if response.Body.Close(); response.StatusCode == http.StatusOK {
					reached++
				}
			}
		case "Verdict":
			interrupt()
		}
	}
	out := printed.String()
	if status := <-exit; status != 0 || reached != 2 || strings.Contains(out, "\x1b") {
		t.Errorf("exit status %d, with %d of 2 addresses reached:\n%s", status, reached, out)
	}
	for _, want := range []string{"█", "Variance", "Maximum", "Chebyshev", "until interrupted", "Errors    none"} {
		if !strings.Contains(out, want) {
			t.Errorf("the output lacks %q:\n%s", want, out)
		}
	}
}
