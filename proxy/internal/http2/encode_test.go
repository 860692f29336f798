package http2

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/http2/hpack"
)

// Literals, shortcuts and the library's own output must keep the peer's table in step.
func TestEncoder_IsReadBackThroughEvictionsAndResizes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	e, peer := new(encoder), hpack.NewDecoder(tableSize, nil)
	for block := range 5000 {
		if block%1000 == 999 {
			size := uint32(4000 - block/1000*1000)
			e.limit(size)
			peer.SetAllowedMaxDynamicTableSize(size)
		}
		var want []hpack.HeaderField
		e.out = new(frames)
		for range 1 + random.IntN(8) {
			n := int(random.ExpFloat64() * 6)
			name := []string{"a", "b", "cookie", "content-type"}[random.IntN(4)]
			want = append(want, hpack.HeaderField{Name: name, Value: strings.Repeat(fmt.Sprint(n), n*n), Sensitive: name == "cookie"})
			e.named(name, []byte(want[len(want)-1].Value))
		}
		if got, err := peer.DecodeFull(e.out.b); err != nil || !slices.Equal(got, want) {
			t.Fatalf("block %d: got %v, %v, want %v", block, got, err, want)
		}
	}
}

func TestEncoder_SendsARepeatedFieldAsOneByte(t *testing.T) {
	e := new(encoder)
	for range 4 {
		e.out = new(frames)
		e.named("content-security-policy", []byte("default-src 'self'"))
	}
	if len(e.out.b) != 1 {
		t.Errorf("got %q", e.out.b)
	}
}
