package config

import (
	"strings"
	"testing"
)

func TestStickyWarnsOfWhatLosesSessions(t *testing.T) {
	const pools = `routes: [{pool: a}]
pools:
  a: {backends: a:1, sticky: {cookie: kw}, key: ['cookie:sid', ip]}
  b: {backends: a:1, sticky: {cookie: kw, path: /b}}
  c: {backends: a:1, sticky: {cookie: kw, path: /}}
`
	got := env{secretVariable: fileSecret}.mustLoad(t, folder(t), pools).Warnings()
	if len(got) != 1 || !strings.Contains(got[0], ":5: pools.c.sticky: pool a sets the same cookie") {
		t.Errorf("got %q", got)
	}
	if got := strings.Join(env{}.mustLoad(t, folder(t), pools).Warnings(), "\n"); !strings.Contains(got, "pools.b.sticky: the cookie depends on the secret") {
		t.Errorf("got %q", got)
	}
}
