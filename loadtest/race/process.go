//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// pinned prepares a command that runs on one core, in a process group of its
// own. The group is killed when ctx ends, and the kernel kills the process if
// this one dies first.
func pinned(ctx context.Context, cpu int, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "taskset", append([]string{"-c", strconv.Itoa(cpu)}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	return cmd
}

// locate finds a program, even in an sbin that is missing from a user's PATH.
func locate(name string) (string, error) {
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed: apt-get install %s", name, strings.Replace(name, "h2load", "nghttp2-client", 1))
}

func allowedCPUs() ([]int, error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return nil, fmt.Errorf("listing cores: %w", err)
	}
	var cpus []int
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}

// raiseFileLimit lifts the soft limit on descriptors for child processes too,
// which the Go runtime's own raise does not.
func raiseFileLimit() error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	limit.Cur = limit.Max
	return syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
}

// usage is what a process group has consumed.
type usage struct {
	cpu      time.Duration // user and system, all threads
	resident int64         // bytes
}

// groupUsage reads each member's CPU clock, which counts nanoseconds and
// includes threads that have exited. /proc/PID/stat counts only 10 ms ticks.
func groupUsage(group int) (u usage, err error) {
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return u, err
	}
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if g, err := syscall.Getpgid(pid); err != nil || g != group {
			continue
		}
		var clock unix.Timespec
		// This is the identifier that clock_getcpuclockid(3) computes.
		if err := unix.ClockGettime(int32(^pid<<3|2), &clock); err != nil {
			return u, fmt.Errorf("reading the CPU clock of process %d: %w", pid, err)
		}
		u.cpu += time.Duration(clock.Nano())
		var kib int64
		if _, err := fmt.Sscan(procField(filepath.Join("/proc", entry.Name(), "smaps_rollup"), "Rss"), &kib); err != nil {
			return u, fmt.Errorf("reading the memory of process %d: %w", pid, err)
		}
		u.resident += kib << 10
	}
	if u.cpu == 0 {
		return u, fmt.Errorf("process %d has exited", group)
	}
	return u, nil
}

// procField returns the value of a file's first "name: value" line, or "".
func procField(path, name string) string {
	data, _ := os.ReadFile(path)
	for line := range bytes.Lines(data) {
		if key, value, _ := strings.Cut(string(line), ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
