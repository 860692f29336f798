package text

import "testing"

func TestFigures(t *testing.T) {
	for _, c := range []struct{ got, want string }{
		{List(nil, 2), ""},
		{List([]string{"a", "b"}, 2), "a, b"},
		{List([]string{"a", "b", "c"}, 2), "a, b and 1 more"},
		{Thousands("999"), "999"},
		{Thousands("1234567"), "1,234,567"},
		{Latency(0.000066), "66µs"},
		{Latency(0.01234), "12ms"},
		{Latency(1.26), "1.3s"},
		{Latency(1e300), "277777h46m40s"},
	} {
		if c.got != c.want {
			t.Errorf("got %q, want %q", c.got, c.want)
		}
	}
}
