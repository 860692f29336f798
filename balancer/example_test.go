package balancer_test

import (
	"fmt"
	"log"
	"time"

	"kwise/balancer"
)

func Example() {
	pool, err := balancer.New(balancer.Options{
		Name:     "cache",
		Secret:   []byte("use 32 random bytes in real life"),
		Backends: []balancer.Backend{{Name: "a"}, {Name: "b"}, {Name: "c", Weight: 2}},
	})
	if err != nil {
		log.Fatal(err)
	}
	// A service also runs "go pool.Run(ctx)".

	key := []byte("user-42")
	fmt.Println("order:", pool.Explain(key).Order)

	var pick balancer.Pick
	pool.Pick(&pick, key, time.Now())
	defer pick.Done()
	home, _ := pick.Next()
	fmt.Println("home:", home.Name())

	// The connection fails, so take the request back and try the next backend.
	pick.Unsent()
	second, _ := pick.Next()
	fmt.Println("then:", second.Name(), "because of a", pick.Diverted())
	// Output:
	// order: [a c b]
	// home: a
	// then: c because of a retry
}
