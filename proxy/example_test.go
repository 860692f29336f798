package proxy_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"

	"kwise/balancer"
	"kwise/proxy"
)

func Example() {
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "hello,", r.URL.Query().Get("user"))
	}))
	defer backend.Close()

	key, err := proxy.ParseKeySource("query:user")
	if err != nil {
		panic(err)
	}
	server, err := proxy.New(proxy.Options{
		Listeners: []proxy.Listener{{Address: "127.0.0.1:0"}},
		Pools: []proxy.Pool{{
			Balancer: balancer.Options{Name: "web", Secret: []byte("the same on every replica")},
			Backends: []proxy.Backend{{Address: backend.Listener.Addr().String()}},
			Keys:     []proxy.KeySource{key},
		}},
	})
	if err != nil {
		panic(err)
	}
	if err := server.Start(); err != nil {
		panic(err)
	}

	resp, err := http.Get(fmt.Sprintf("http://%s/?user=world", server.Addrs()[0]))
	if err != nil {
		panic(err)
	}
	body, _ := io.ReadAll(resp.Body)
	resp.Body.Close()
	fmt.Print(string(body))
	fmt.Println("requests:", server.Pools()[0].Report().Backends[0].ServedTotal)
	fmt.Println("shutdown:", server.Shutdown(context.Background()))
	// Output:
	// hello, world
	// requests: 1
	// shutdown: <nil>
}
