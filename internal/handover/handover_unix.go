//go:build unix

package handover

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Signals are those that ask for an upgrade.
var Signals = []os.Signal{syscall.SIGUSR2}

// Start runs a successor, and returns once that serves on the sockets. If it
// fails, or ctx ends first, it is killed, and the sockets are as they were.
func Start[T any](ctx context.Context, program Program, sockets Sockets, notes T) (Successor, error) {
	if os.Getpid() == 1 {
		return Successor{}, errors.New("kwise is the first process of a container, which would end with it; replace the container instead")
	}
	var o offer
	var err error
	if o.Notes, err = json.Marshal(notes); err != nil {
		return Successor{}, err
	}
	var listeners []*net.TCPListener
	for name, each := range sockets {
		for _, l := range each {
			o.Sockets, listeners = append(o.Sockets, name), append(listeners, l)
		}
	}
	process, stream, err := spawn(program, listeners)
	if err != nil {
		return Successor{}, err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Close() })()

	_ = json.NewEncoder(stream).Encode(o) // one that has hung up may have said why
	var a answer
	err = json.NewDecoder(io.LimitReader(stream, maxMessageBytes)).Decode(&a)
	if err == nil && a.Error == "" {
		// It is not waited for: should it die, systemd must be the one to reap it.
		successor := Successor{process.Pid, a.Version}
		_ = process.Release()
		return successor, nil
	}
	_ = process.Kill()
	status, _ := process.Wait()
	switch {
	case a.Error != "":
		return Successor{}, fmt.Errorf("%s could not start: %s", program.Path, a.Error)
	case ctx.Err() != nil:
		return Successor{}, fmt.Errorf("%s was stopped before it was ready: %w", program.Path, context.Cause(ctx))
	}
	return Successor{}, fmt.Errorf("%s ended before it was ready (%v); the log has what it printed", program.Path, status)
}

func spawn(program Program, listeners []*net.TCPListener) (*os.Process, net.Conn, error) {
	near, far, err := socketPair()
	if err != nil {
		return nil, nil, err
	}
	defer near.Close()
	defer far.Close()
	files := []*os.File{os.Stdin, os.Stdout, os.Stderr, far}
	for _, l := range listeners {
		file, err := duplicate(l)
		if err != nil {
			return nil, nil, err
		}
		defer file.Close()
		files = append(files, file)
	}
	stream, err := net.FileConn(near)
	if err != nil {
		return nil, nil, err
	}
	process, err := os.StartProcess(program.Path, program.Args, &os.ProcAttr{Env: append(os.Environ(), variable+"="+version), Files: files})
	if err != nil {
		_ = stream.Close()
		return nil, nil, err
	}
	return process, stream, nil
}

func socketPair() (near, far *os.File, err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	unix.CloseOnExec(fds[0])
	unix.CloseOnExec(fds[1])
	return os.NewFile(uintptr(fds[0]), "handover"), os.NewFile(uintptr(fds[1]), "handover"), nil
}

// duplicate avoids l.File: passing that to a process makes the socket blocking,
// for this one's accept loop too.
func duplicate(l *net.TCPListener) (*os.File, error) {
	raw, err := l.SyscallConn()
	if err != nil {
		return nil, err
	}
	var copied int
	var failure error
	err = raw.Control(func(fd uintptr) { copied, failure = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = errors.Join(err, failure); err != nil {
		return nil, fmt.Errorf("passing on %s: %w", l.Addr(), err)
	}
	return os.NewFile(uintptr(copied), "listener"), nil
}

// Inherit returns nil unless Start began this process. The caller owns the
// sockets, and owes the predecessor an Answer.
func Inherit() (*Predecessor, error) {
	spoken := os.Getenv(variable)
	if err := os.Unsetenv(variable); err != nil || spoken == "" {
		return nil, err
	}
	if spoken != version {
		return nil, fmt.Errorf("the running kwise hands over by version %q, and this one by version %s; restart it instead", spoken, version)
	}
	stream, err := adopt(streamDescriptor, net.FileConn)
	var o offer
	if err == nil {
		err = json.NewDecoder(io.LimitReader(stream, maxMessageBytes)).Decode(&o)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is set, but no process is handing over: %w", variable, err)
	}
	p := &Predecessor{Sockets: Sockets{}, notes: o.Notes, stream: stream}
	for i, name := range o.Sockets {
		listener, err := adopt(streamDescriptor+1+i, net.FileListener)
		if err != nil {
			return nil, fmt.Errorf("taking over the socket of %s: %w", name, err)
		}
		tcp, ok := listener.(*net.TCPListener)
		if !ok {
			return nil, fmt.Errorf("the socket of %s is not TCP", name)
		}
		p.Sockets[name] = append(p.Sockets[name], tcp)
	}
	return p, nil
}

// adopt turns an inherited descriptor into one that no later process inherits.
func adopt[T any](fd int, convert func(*os.File) (T, error)) (socket T, err error) {
	// Anything but a socket is this process's own, and must stay open.
	if _, err := unix.Getsockname(fd); err != nil {
		return socket, err
	}
	file := os.NewFile(uintptr(fd), "inherited")
	defer file.Close()
	return convert(file)
}
