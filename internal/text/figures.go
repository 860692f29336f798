package text

import (
	"fmt"
	"strings"
	"time"
)

// List joins the first few items, and counts the rest.
func List(items []string, shown int) string {
	if more := len(items) - shown; more > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:shown], ", "), more)
	}
	return strings.Join(items, ", ")
}

// Thousands puts commas between the groups of three in a string of digits.
func Thousands(digits string) string {
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Latency gives two digits of a time in seconds, which is all that a histogram's
// bucket knows.
func Latency(seconds float64) string {
	d, unit := time.Duration(min(seconds, 1e9)*float64(time.Second)), time.Microsecond
	for d/100 >= unit {
		unit *= 10
	}
	return d.Round(unit).String()
}
