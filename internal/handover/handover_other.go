//go:build !unix

package handover

import (
	"context"
	"errors"
	"os"
)

// Signals are those that ask for an upgrade.
var Signals []os.Signal

// Start always fails here.
func Start[T any](context.Context, Program, Sockets, T) (Successor, error) {
	return Successor{}, errors.New("this system cannot pass sockets to a new process; restart kwise instead")
}

// Inherit finds no predecessor here.
func Inherit() (*Predecessor, error) { return nil, nil }
