package hashfam_test

import (
	"fmt"
	"log"
	"math/rand/v2"

	"kwise/hashfam"
)

// Draw a 4-wise independent function and spread keys over eight shards.
// Processes that share the seed agree on every key.
func Example() {
	family, err := hashfam.New("polynomial", 4)
	if err != nil {
		log.Fatal(err)
	}
	seed := [32]byte{1} // in production, secret and random
	src := rand.NewChaCha8(seed)
	prehash, f := hashfam.NewPrehash(src), family.Draw(src)

	for _, key := range []string{"/", "/cart", "/search", "/cart"} {
		fmt.Println(key, f.Hash(prehash.Sum([]byte(key)))%8)
	}
	// Output:
	// / 1
	// /cart 3
	// /search 3
	// /cart 3
}

func ExampleTable() {
	table, err := hashfam.NewTable([]string{"tenant-a", "tenant-b"}, rand.NewPCG(rand.Uint64(), rand.Uint64()))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(table.Lookup([]byte("tenant-b")))
	fmt.Println(table.Lookup([]byte("tenant-c")))
	// Output:
	// 1 true
	// 0 false
}
