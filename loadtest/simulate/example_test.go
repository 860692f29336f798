package simulate_test

import (
	"context"
	"fmt"
	"log"

	"kwise/balancer"
	"kwise/loadtest/keys"
	"kwise/loadtest/simulate"
)

// How much traffic moves when one of four backends leaves?
func Example() {
	ctx := context.Background()
	source, err := keys.Generate(keys.Distribution{Shape: keys.Uniform, Keys: 1000}, 1)
	if err != nil {
		log.Fatal(err)
	}
	traffic, err := simulate.Count(ctx, source, 5000, nil)
	if err != nil {
		log.Fatal(err)
	}
	backends := []balancer.Backend{{Name: "a"}, {Name: "b"}, {Name: "c"}, {Name: "d"}}
	report, err := simulate.Run(ctx, traffic, simulate.Options{
		Pools: []simulate.Pool{
			{Options: balancer.Options{Backends: backends}},
			{Options: balancer.Options{Backends: backends[:3]}},
		},
		Compare: true,
		Seeds:   100,
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.0f%% of requests move\n", 100*report.Move.Requests.Mean)
	// Output: 25% of requests move
}
