package forward

import (
	"regexp"
	"strings"
	"testing"
	"time"
)

func FuzzGRPCTimeout(f *testing.F) {
	for _, value := range []string{"1S", "250m", "99999999H", "0n", "123456789u", "-1S", "S", "1s"} {
		f.Add(value)
	}
	grammar := regexp.MustCompile(`^[0-9]{1,8}[HMSmun]$`)
	units := strings.NewReplacer("H", "h", "M", "m", "S", "s", "m", "ms", "u", "us", "n", "ns")
	f.Fuzz(func(t *testing.T, value string) {
		const long = 99 * 365 * 24 * time.Hour
		got, ok := parseGRPCTimeout([]byte(value))
		want, err := time.ParseDuration(units.Replace(value))
		if err != nil {
			want = long // it overflows
		}
		if ok != grammar.MatchString(value) || ok && min(got, long) != min(want, long) {
			t.Errorf("%q: got %v, %v", value, got, ok)
		}
	})
}
