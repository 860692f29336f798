package cli

import (
	"cmp"
	"fmt"
	"io"
	"time"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/config"
	"kwise/loadtest"
	"kwise/proxy"
)

const (
	maxTestbedBackends = 1000
	testbedPool        = "web"
	anyLoopbackPort    = "127.0.0.1:0"
)

type testbedOptions struct {
	backends      int
	backend       loadtest.BackendOptions // each gets a name of its own
	pool          balancer.Options
	keyIn         string
	listen, admin string // the default is any free loopback port
}

// testbed is the real proxy and admin server in front of test backends, all in
// this process.
type testbed struct {
	backends []*loadtest.Backend
	config   *config.Config
	service  *service
	client   *admin.Client
}

func startTestbed(o testbedOptions) (*testbed, error) {
	if o.backends < 1 || o.backends > maxTestbedBackends {
		return nil, fmt.Errorf("--backends must be from 1 to %d, not %d", maxTestbedBackends, o.backends)
	}
	key, err := proxy.ParseKeySource(o.keyIn)
	if err != nil {
		return nil, fmt.Errorf("--key-in: %w", err)
	}
	pool := proxy.Pool{Balancer: o.pool, Keys: []proxy.KeySource{key}}
	pool.Balancer.Name = testbedPool

	bed := &testbed{}
	for i := range o.backends {
		// Padding keeps the names in order when they are sorted as text.
		o.backend.Name = fmt.Sprintf("server-%0*d", len(fmt.Sprint(o.backends)), i+1)
		b, err := loadtest.StartBackend(o.backend)
		if err != nil {
			bed.stop()
			return nil, err
		}
		bed.backends = append(bed.backends, b)
		pool.Backends = append(pool.Backends, proxy.Backend{Name: b.Name(), Address: b.Addr().String()})
	}
	bed.config = &config.Config{
		Proxy:    proxy.Options{Listeners: []proxy.Listener{{Address: cmp.Or(o.listen, anyLoopbackPort)}}, Pools: []proxy.Pool{pool}},
		Admin:    config.Admin{Listen: cmp.Or(o.admin, anyLoopbackPort)},
		Shutdown: config.Shutdown{Deadline: time.Second},
	}
	if bed.service, err = startService(bed.config, io.Discard, nil); err != nil {
		bed.stop()
		return nil, err
	}
	bed.client = admin.NewClient(bed.service.admin.Addr().String(), "")
	return bed, nil
}

func (b *testbed) proxyURL() string { return "http://" + b.service.proxy.Addrs()[0].String() + "/" }

// setMaxImbalance reloads the proxy with that one change.
func (b *testbed) setMaxImbalance(factor float64) error {
	opts := b.service.proxyOptions(b.config)
	opts.Pools[0].Balancer.MaxImbalance = factor
	return b.service.proxy.Reload(opts)
}

func (b *testbed) stop() {
	if b.service != nil {
		b.service.stop()
	}
	for _, backend := range b.backends {
		backend.Close()
	}
}
