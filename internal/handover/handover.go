// Package handover passes listening sockets from a running process to a new one,
// and tells systemd which of them serves.
//
// The successor finds a stream socket at descriptor 3, and the listeners from 4
// on. It reads an offer from the stream, and writes an answer once it serves or
// has failed. Both are JSON, and a format between releases. The listeners are
// never closed in both processes, so no client is refused.
package handover

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
)

const (
	// variable is set in a successor's environment, to the protocol's version.
	variable = "KWISE_HANDOVER"
	version  = "1"

	streamDescriptor = 3
	maxMessageBytes  = 64 << 20
)

// Sockets holds listeners by a name that both processes know.
type Sockets map[string][]*net.TCPListener

type offer struct {
	Sockets []string        `json:"sockets"` // a name for each descriptor
	Notes   json.RawMessage `json:"notes"`
}

type answer struct {
	Version string `json:"version"`
	Error   string `json:"error,omitempty"`
}

// Successor is a process that has taken over.
type Successor struct {
	PID     int
	Version string
}

// Program is a command line that starts a successor.
type Program struct {
	Path string
	Args []string // with the program's name first
}

// Self returns how this process was started. It keeps any link in the path, since
// an upgrade may point that elsewhere, and so must be called before one does.
func Self() Program {
	path, _ := os.Executable()
	if named, err := exec.LookPath(os.Args[0]); err == nil {
		a, _ := os.Stat(named)
		b, _ := os.Stat(path)
		if absolute, err := filepath.Abs(named); err == nil && os.SameFile(a, b) {
			path = absolute
		}
	}
	return Program{path, os.Args}
}

// Predecessor is the process that started this one to take its place.
type Predecessor struct {
	Sockets Sockets
	notes   json.RawMessage
	stream  net.Conn
}

// Notes decodes what the predecessor passed beside its sockets.
func Notes[T any](p *Predecessor) (notes T, err error) {
	if err := json.Unmarshal(p.notes, &notes); err != nil {
		return notes, fmt.Errorf("reading the old process's notes: %w", err)
	}
	return notes, nil
}

// Answer tells the predecessor to retire, or with an error to go on serving. One
// that has died needs no answer.
func (p *Predecessor) Answer(release string, failure error) {
	a := answer{Version: release}
	if failure != nil {
		a.Error = failure.Error()
	}
	_ = json.NewEncoder(p.stream).Encode(a)
	_ = p.stream.Close()
}
