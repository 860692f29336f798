//go:build linux

package main

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// spareGoroutines, and one for each core, allow for probes and the workers that those keep awake.
const spareGoroutines = 5

// descriptors returns those that stay open for a while, which leaves out a probe's.
func (a *audit) descriptors() (lasting []string) {
	targets := map[string]string{}
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", a.s.proxy.pid.Load()))
	for _, link := range links {
		targets[link], _ = os.Readlink(link)
	}
	time.Sleep(500 * time.Millisecond)
	for _, link := range links {
		if target, err := os.Readlink(link); err == nil && target == targets[link] {
			lasting = append(lasting, target)
		}
	}
	return lasting
}

// awaitRest waits for all that the traffic took to be given back.
func (a *audit) awaitRest() (m metrics) {
	var held string
	time.Sleep(2 * time.Second)
	if !within(grace, func() bool {
		fds := a.descriptors()
		m, held = a.scrape(), ""
		for _, gauge := range []string{"kwise_backend_in_flight_requests", "kwise_queued_requests", "kwise_client_connections"} {
			if n := m.sum(gauge); n != 0 {
				held += fmt.Sprintf("%s is %v; ", gauge, n)
			}
		}
		if n := m.sum("go_goroutines"); n > a.goroutines+spareGoroutines+m.sum("go_sched_gomaxprocs_threads") {
			held += fmt.Sprintf("%v goroutines, from %v; ", n, a.goroutines)
		}
		if len(fds) > a.fds {
			held += fmt.Sprintf("%d descriptors, from %d: %.600s; ", len(fds), a.fds, fmt.Sprint(fds))
		}
		if n := m.sum("kwise_backend_state", "state", "down") + m.sum("kwise_backend_state", "state", "draining"); n != 0 {
			held += fmt.Sprintf("%v backends are out; ", n)
		}
		return held == "" || !a.s.proxy.alive()
	}) {
		a.s.violation("leak", "at rest, %s", held)
	}
	return m
}

func (a *audit) idleCPU() (percent float64) {
	pid := int(a.s.proxy.pid.Load())
	ticks := func() int { return procStat(pid, 14) + procStat(pid, 15) }
	for range 3 { // a collection may fall into one
		before := ticks()
		time.Sleep(time.Second)
		percent = float64(ticks() - before)
		if percent <= 10 || a.s.race && percent <= 25 {
			return percent
		}
	}
	a.s.violation("spin", "%v%% of a core at rest", percent)
	return percent
}

// liveHeap has scrapes cause a few collections, which empty every sync.Pool, and takes the lowest result.
func (a *audit) liveHeap() float64 {
	m, least := a.scrape(), math.Inf(1)
	enough := m.sum("go_gc_duration_seconds_count") + 6
	for i := 0; i < 200 && m.sum("go_gc_duration_seconds_count") < enough; i++ {
		m = a.scrape()
		least = min(least, m.sum("go_memstats_next_gc_bytes")/(1+m.sum("go_gc_gogc_percent")/100))
	}
	return least
}

// memory leaves out the first round of a process, in which it is still warming up.
func (a *audit) memory() {
	if n := len(a.heaps); n >= 4 && min(a.heaps[n-1], a.heaps[n-2]+1<<20) > a.heaps[1]*1.25+2<<20 {
		a.s.violation("leak", "the live heap climbs: %.0f", a.heaps)
	}
}

// procStat returns a field of /proc/PID/stat, by its number in proc(5).
func procStat(pid, field int) int {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	_, rest, _ := strings.Cut(string(stat), ") ")
	if fields := strings.Fields(rest); field-3 < len(fields) {
		n, _ := strconv.Atoi(fields[field-3])
		return n
	}
	return 0
}
