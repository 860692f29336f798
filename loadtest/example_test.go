package loadtest_test

import (
	"context"
	"fmt"
	"log"

	"kwise/loadtest"
	"kwise/loadtest/keys"
)

// Send a thousand requests with Zipf keys to a test backend.
func Example() {
	source, err := keys.Generate(keys.Distribution{Shape: keys.Zipf, Keys: 10_000, Exponent: 0.9}, 1)
	if err != nil {
		log.Fatal(err)
	}
	backend, err := loadtest.StartBackend(loadtest.BackendOptions{Name: "a", ReplyBytes: 1024})
	if err != nil {
		log.Fatal(err)
	}
	defer backend.Close()

	result, err := loadtest.Run(context.Background(), loadtest.Options{
		URL:         "http://" + backend.Addr().String(),
		Keys:        source,
		Connections: 8,
		Requests:    1000,
	})
	fmt.Println(result.Statuses, result.AnsweredBy, backend.Requests(), err)
	// Output: map[200:1000] map[a:1000] 1000 <nil>
}
