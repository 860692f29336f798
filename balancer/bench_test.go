package balancer

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/hashfam"
	"kwise/internal/testkit"
	"kwise/stats"
)

// route does for one request all that a proxy asks of a pool.
func route(p *Pool, pick *Pick, key []byte, now time.Time) {
	p.Pick(pick, key, now)
	pick.Next()
	pick.Answered()
	pick.Ended(stats.Outcome{Status: 200, Bytes: 100, Latency: time.Millisecond, Busy: time.Millisecond}, now)
	pick.Done()
}

// benchmarkRoute sends 32-byte keys, of which next gives the i-th number.
func benchmarkRoute(b *testing.B, o Options, next func(i uint64) uint64) {
	p, _ := newPool(b, o)
	var pick Pick
	key := make([]byte, 32)
	b.ReportAllocs()
	for i := uint64(0); b.Loop(); i++ {
		binary.LittleEndian.PutUint64(key[16:], next(i))
		route(p, &pick, key, t0)
	}
}

func distinct(i uint64) uint64 { return i }

// BenchmarkRoute is key to backend with statistics, on 16 backends. Keys that
// never repeat are the worst case, since each one reaches the sketches.
func BenchmarkRoute(b *testing.B) {
	zipf := make([]uint64, 1<<18)
	for i, key := range testkit.Zipf(1, len(zipf), 100_000, 1) {
		zipf[i] = binary.LittleEndian.Uint64(append(key[4:len(key):len(key)], make([]byte, 8)...))
	}
	skewed := func(i uint64) uint64 { return zipf[i%uint64(len(zipf))] }
	sixteen := equalBackends(16)

	for name, keys := range map[string]func(uint64) uint64{"distinct": distinct, "zipf": skewed, "one-key": func(uint64) uint64 { return 1 }} {
		b.Run(name, func(b *testing.B) { benchmarkRoute(b, Options{Backends: sixteen}, keys) })
	}
	for name, o := range map[string]Options{
		"weighted":  {Backends: risingBackends(16)},
		"modulo":    {Backends: sixteen, Placement: Modulo},
		"load-cap":  {Backends: sixteen, MaxLoadFactor: 1.25},
		"keys-kept": {Backends: sixteen, Candidates: 256},
		"rollover":  {Backends: sixteen, Every: 24 * time.Hour, Rollover: 24 * time.Hour},
	} {
		b.Run("zipf/"+name, func(b *testing.B) { benchmarkRoute(b, o, skewed) })
	}
	for _, family := range hashfam.Names() {
		b.Run("zipf/"+family, func(b *testing.B) { benchmarkRoute(b, Options{Backends: sixteen, Family: family}, skewed) })
	}
}

// BenchmarkMaxImbalance reports what the limit adds to a request, on each of
// GOMAXPROCS cores. Pools with and without it take turns, so that drift in
// the machine's speed falls on both, and the quickest turn of each counts.
func BenchmarkMaxImbalance(b *testing.B) {
	const n = 50_000
	for _, src := range []source{
		{"distinct", func(testing.TB) [][]byte { return sequential(n) }},
		{"zipf", func(testing.TB) [][]byte { return testkit.Zipf(1, n, 100_000, 1) }},
		{"one-key", func(testing.TB) [][]byte { return slices.Repeat(sequential(1), n) }},
		shop, blog,
	} {
		for _, k := range []int{8, 16, 64} {
			b.Run(fmt.Sprint(src.name, "/", k), func(b *testing.B) {
				keys := src.load(b)
				turn := func(limit float64) float64 {
					p, _ := newPool(b, Options{Backends: equalBackends(k), MaxImbalance: limit})
					var cores sync.WaitGroup
					start := time.Now()
					for range runtime.GOMAXPROCS(0) {
						cores.Go(func() {
							var pick Pick
							for _, key := range keys {
								route(p, &pick, key, t0)
							}
						})
					}
					cores.Wait()
					return float64(time.Since(start)) / float64(len(keys))
				}
				var with, without []float64
				for b.Loop() {
					with, without = append(with, turn(1.05)), append(without, turn(0))
				}
				b.ReportMetric(slices.Min(with)-slices.Min(without), "extra-ns/request")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

func BenchmarkPlacement(b *testing.B) {
	for _, k := range []int{10, 16, 100, 1000, 4096} {
		for name, backends := range map[string][]Backend{"equal": equalBackends(k), "all-different": risingBackends(k)} {
			b.Run(fmt.Sprint(name, "/", k), func(b *testing.B) {
				l := mustLayout(b, backends)
				for i := uint64(0); b.Loop(); i++ {
					l.home(Rendezvous, i)
				}
			})
		}
	}
}

// BenchmarkRouteParallel reports how often a goroutine waited for a lock of this
// module, from a mutex profile that records every wait. It fails unless never.
func BenchmarkRouteParallel(b *testing.B) {
	for name, step := range map[string]uint64{"one-key": 0, "distinct": 1} {
		b.Run(name, func(b *testing.B) {
			p, _ := newPool(b, Options{Backends: equalBackends(16)})
			var workers atomic.Uint64
			b.ReportAllocs()
			waits := lockWaits(func() {
				b.RunParallel(func(pb *testing.PB) {
					var pick Pick
					key := make([]byte, 32)
					for i := step * workers.Add(1) << 40; pb.Next(); i += step {
						binary.LittleEndian.PutUint64(key, i)
						route(p, &pick, key, t0)
					}
				})
			})
			b.ReportMetric(float64(waits), "lock-waits")
			if waits > 0 {
				b.Errorf("requests waited for a lock %d times", waits)
			}
		})
	}
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // the second empties sync.Pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// BenchmarkMemory reports what a pool holds after one window of distinct keys,
// and fails if ten million cost a tenth more than one million.
func BenchmarkMemory(b *testing.B) {
	held := func(keys uint64) float64 {
		before := liveHeap()
		p, _ := newPool(b, Options{Backends: equalBackends(16)})
		var pick Pick
		key := make([]byte, 32)
		for i := range keys {
			binary.LittleEndian.PutUint64(key, i)
			route(p, &pick, key, t0)
		}
		defer runtime.KeepAlive(p)
		return liveHeap() - before
	}
	for b.Loop() {
		small, large := held(1e6), held(1e7)
		b.ReportMetric(small/1024, "KiB-at-1M")
		b.ReportMetric(large/1024, "KiB-at-10M")
		if large > 1.1*small {
			b.Errorf("memory grew from %.0f to %.0f bytes", small, large)
		}
	}
}

// BenchmarkReport reads a pool with a full history and full sketches.
func BenchmarkReport(b *testing.B) {
	for _, k := range []int{16, 1000} {
		b.Run(fmt.Sprint(k), func(b *testing.B) {
			p, clock := newPool(b, Options{Backends: equalBackends(k)})
			for range 60 {
				send(p, clock.Now(), sequential(100))
				clock.Advance(time.Minute)
			}
			send(p, clock.Now(), sequential(100_000))
			b.ReportAllocs()
			for b.Loop() {
				p.Report()
			}
		})
	}
}

// BenchmarkPins shows that time and space for each pin do not grow with their
// number, and that neither a request nor a change of backends pays for them.
func BenchmarkPins(b *testing.B) {
	for _, n := range []int{10_000, 100_000, 1_000_000} {
		o, keys := Options{Backends: equalBackends(16), Pins: make([]Pin, n)}, sequential(n)
		for i, key := range keys {
			o.Pins[i] = Pin{Key: string(key), Backend: o.Backends[i%16].Name}
		}
		before := liveHeap()
		p, _ := newPool(b, o)
		size := liveHeap() - before
		b.Run(fmt.Sprint("build/", n), func(b *testing.B) {
			for b.Loop() {
				newPool(b, o)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/pin")
			b.ReportMetric(size/float64(n), "B/pin")
		})
		b.Run(fmt.Sprint("route/", n), func(b *testing.B) {
			var pick Pick
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				route(p, &pick, keys[i%n], t0)
			}
		})
		b.Run(fmt.Sprint("set-backends/", n), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				must(b, p.SetBackends(o.Backends[i%2:]))
			}
		})
	}
}
