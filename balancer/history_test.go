package balancer

import (
	"bytes"
	"encoding/json"
	"slices"
	"testing"
	"time"
)

func TestHidingKeysAlsoHidesThoseOfPastWindows(t *testing.T) {
	key := []byte("a-session-token")
	o := Options{Backends: equalBackends(4), ShowKeys: true}
	p, clock := newPool(t, o)
	shown := func() (inReport, inTallies bool) {
		report, err := json.Marshal(p.Report())
		must(t, err)
		for _, tally := range p.Tallies() {
			inTallies = inTallies || bytes.Contains(tally.Sketch, key)
		}
		return bytes.Contains(report, key), inTallies
	}
	for range 2 {
		clock.Advance(time.Minute)
		send(p, clock.Now(), slices.Repeat([][]byte{key}, 10))
	}
	if inReport, inTallies := shown(); !inReport || !inTallies {
		t.Fatalf("with ShowKeys, the key is in the report: %v, in the tallies: %v", inReport, inTallies)
	}
	before := lastClosed(t, p)

	o.ShowKeys = false
	reload(t, p, o)
	if inReport, inTallies := shown(); inReport || inTallies {
		t.Errorf("without ShowKeys, the key is in the report: %v, in the tallies: %v", inReport, inTallies)
	}
	if hot := lastClosed(t, p).HotKeys; len(hot) != 1 || hot[0].Requests != 10 {
		t.Errorf("the last window's hot keys are %+v, want one of 10 requests", hot)
	}
	if before.HotKeys[0].Key != string(key) {
		t.Error("an earlier report was written to")
	}
}
