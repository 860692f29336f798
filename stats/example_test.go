package stats_test

import (
	"fmt"
	"math/rand/v2"

	"kwise/stats"
)

func ExampleRecorder() {
	recorder := stats.NewRecorder(stats.RecorderOptions{
		Sketcher: stats.NewSketcher(rand.NewPCG(1, 2)), // seed it from a secret
		Premise:  stats.Premise{Independence: 8, Risk: 0.01},
		Backends: []stats.Backend{{Name: "a", Share: 0.5}, {Name: "b", Share: 0.5}},
	})

	// 400 keys come once each and split evenly. One more comes 600 times.
	var cursor stats.Cursor
	for i := range 400 {
		recorder.Hashed(&cursor, fmt.Append(nil, "user-", i), i%2, 0)
	}
	for range 600 {
		recorder.Hashed(&cursor, []byte("crawler"), 1, 0)
	}

	w := recorder.Window()
	fmt.Println(w.Requests, w.DistinctKeys, w.F2, w.Verdict)
	fmt.Println(w.Summary)
	// Output:
	// 1000 401 360400 hot_keys
	// b has 1.60 times its expected load because one key makes 60% of the requests, which no seed can spread.
}

func ExampleEvaluate() {
	backends := []stats.Backend{
		{Name: "a", Share: 0.25, Hashed: 2450},
		{Name: "b", Share: 0.25, Hashed: 2560},
		{Name: "c", Share: 0.25, Hashed: 2490},
		{Name: "d", Share: 0.25, Hashed: 2500},
	}
	distinct := stats.Moments{F0: 10_000, F2: 10_000, FInf: 1}
	w := stats.Evaluate(backends, distinct, stats.Premise{Independence: 2, Risk: 0.01})
	fmt.Printf("maximum %d, limit %.0f: %s\n", w.MaxLoad, w.Bounds.Chebyshev.Limit, w.Verdict)
	// Output: maximum 2560, limit 3366: balanced
}
