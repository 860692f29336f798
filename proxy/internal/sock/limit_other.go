//go:build !unix

package sock

import "math"

// DescriptorLimit is out of reach on a system that sets none.
func DescriptorLimit() int { return math.MaxInt32 }
