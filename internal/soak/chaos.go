//go:build linux

package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// chaos does one thing after another to kwise and the rough pools.
func (s *soak) chaos(round int, end time.Time) {
	p, r := s.proxy, rand.New(rand.NewPCG(s.seed, ^uint64(round)))
	pause := func() { time.Sleep(time.Duration(r.IntN(600)) * time.Millisecond) }
	for pause(); time.Now().Before(end) && p.alive(); pause() {
		pool := pick(r, s.pools...)
		b := pick(r, pool.backends[1:]...)
		switch what := pick(r, "reloads", "reloads", "bad reloads", "drains", "drains", "reseeds", "scrapes", "upgrades", "restarts", "restarts", "restarts"); {
		case what == "reloads":
			p.configure(r)
			if r.IntN(3) == 0 {
				p.rotations++
				_ = os.Rename(p.path("access.log"), p.path(fmt.Sprint("access.log.", p.rotations)))
			}
			p.order("POST", "/reload", nil)
			s.count(what, 1)
		case what == "bad reloads":
			check(os.WriteFile(p.path("kwise.yaml"), []byte("pools: {plain: {}}"), 0o600))
			if p.call("POST", "/reload", nil) == nil {
				s.violation("admin", "a config without backends was taken")
			}
			p.configure(r)
		case what == "drains" && !pool.rough:
			p.drain(b, r.IntN(2) == 0, pause)
			s.count(what, 1)
		case what == "reseeds":
			p.order("POST", "/reseed?pool="+pool.name, nil)
			s.count(what, 1)
		case what == "scrapes":
			p.order("GET", pick(r, "/metrics", "/stats", "/tallies"), nil)
		case what == "upgrades" && round <= upgradeRounds:
			p.upgrade()
		case what == "restarts" && pool.rough:
			over := pool.upsets.begin()
			if r.IntN(2) == 0 {
				b.dropConnections(r.IntN(2) == 0)
			} else {
				_ = b.listener.Close()
				b.dropConnections(r.IntN(2) == 0)
				pause()
				b.listen()
			}
			over(2 * time.Second) // for kwise to notice
			s.count("backend restarts and drops", 1)
		}
	}
	p.retiring.Wait()
}

// drain takes a backend out of its pool for a pause.
func (p *proxy) drain(b *backend, force bool, pause func()) {
	target := "/drain?pool=" + b.pool.name + "&backend=" + b.name
	if force {
		defer b.forcedOut.begin()(0)
	}
	p.order("POST", target+"&force="+strconv.FormatBool(force), nil)
	pause()
	p.order("DELETE", target, nil)
}

// limit lowers a resource limit of kwise's, until the function is called that it returns.
func (p *proxy) limit(resource int, value uint64) (restore func()) {
	set := func(to, old *unix.Rlimit) { check(unix.Prlimit(int(p.pid.Load()), resource, to, old)) }
	var old unix.Rlimit
	set(nil, &old)
	set(&unix.Rlimit{Cur: value, Max: old.Max}, nil)
	return func() { set(&old, nil) }
}

// ordeals last until about end. Only those that note a period excuse a failed request.
var ordeals = map[string]func(s *soak, end time.Time){
	"fds": func(s *soak, end time.Time) {
		defer s.proxy.ordeals.begin()(15 * time.Second) // kwise remembers a shortage for a while
		for r := rand.New(rand.NewPCG(s.seed, 0)); time.Now().Before(end); {
			restore := s.proxy.limit(syscall.RLIMIT_NOFILE, 30+r.Uint64N(80))
			time.Sleep(2 * time.Second)
			s.proxy.signal(syscall.SIGHUP)
			time.Sleep(time.Second)
			restore()
		}
	},
	"stop": func(s *soak, _ time.Time) {
		time.Sleep(time.Second)
		defer s.proxy.ordeals.begin()(time.Second)
		s.proxy.signal(syscall.SIGSTOP)
		time.Sleep(20 * time.Second)
		s.proxy.signal(syscall.SIGCONT)
	},
	"pipe": func(s *soak, end time.Time) {
		s.proxy.blocked.Lock()
		defer s.proxy.blocked.Unlock()
		s.chaos(upgradeRounds, end)
	},
	"disk": func(s *soak, end time.Time) { // a limit on the size of files ends a write as a full disk does
		defer s.proxy.limit(syscall.RLIMIT_FSIZE, uint64(must(os.Stat(s.proxy.path("access.log"))).Size())+100_000)()
		time.Sleep(time.Until(end) * 3 / 4)
	},
}
