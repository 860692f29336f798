package balancer

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math/rand/v2"

	"kwise/hashfam"
)

// pinTable holds a pool's pins apart from its membership, so that a change of
// backends costs nothing per pin. It is immutable, and nil without pins.
type pinTable struct {
	keys    *hashfam.Table
	targets []uint32          // by key: the number of its backend
	numbers map[string]uint32 // by backend name
	digest  [sha256.Size]byte
}

// newPinTable builds a table, or returns old if it was built from the same list.
func newPinTable(pins []Pin, old *pinTable) (*pinTable, error) {
	if len(pins) == 0 {
		return nil, nil
	}
	digest := digestPins(pins)
	if old != nil && old.digest == digest {
		return old, nil
	}
	t := &pinTable{targets: make([]uint32, len(pins)), numbers: map[string]uint32{}, digest: digest}
	keys := make([]string, len(pins))
	for i, pin := range pins {
		if pin.Key == "" || pin.Backend == "" {
			return nil, invalid("Pins", "pin %d needs both a key and a backend", i+1)
		}
		number, ok := t.numbers[pin.Backend]
		if !ok {
			number = uint32(len(t.numbers))
			t.numbers[pin.Backend] = number
		}
		keys[i], t.targets[i] = pin.Key, number
	}

	// Drawn from the digest, the table's functions change with any key, so no
	// list can be chosen against them.
	var err error
	t.keys, err = hashfam.NewTable(keys, rand.NewChaCha8(digest))
	if repeat, ok := errors.AsType[*hashfam.DuplicateKeyError](err); ok {
		return nil, invalid("Pins", "pins %d and %d have the same key", repeat.First+1, repeat.Second+1)
	}
	if err != nil {
		return nil, invalid("Pins", "%v", err)
	}
	return t, nil
}

func digestPins(pins []Pin) (digest [sha256.Size]byte) {
	h := sha256.New()
	var buf []byte
	for _, pin := range pins {
		buf = appendString(appendString(buf[:0], pin.Key), pin.Backend)
		h.Write(buf)
	}
	h.Sum(digest[:0])
	return digest
}

// appendString appends s after its length, so that no two lists of strings
// read alike.
func appendString(buf []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint64(buf, uint64(len(s))), s...)
}

func (t *pinTable) len() int {
	if t == nil {
		return 0
	}
	return len(t.targets)
}

// boundPins is a pinTable joined to one list of backends.
type boundPins struct {
	table *pinTable
	homes []int16 // by backend number: its index in the list, or −1
}

func (t *pinTable) bind(l *layout) boundPins {
	if t == nil {
		return boundPins{}
	}
	homes := make([]int16, len(t.numbers))
	for i := range homes {
		homes[i] = -1
	}
	for i, name := range l.names {
		if number, ok := t.numbers[name]; ok && l.level(i) == 0 {
			homes[number] = int16(i)
		}
	}
	return boundPins{table: t, homes: homes}
}

// home returns the index of the backend that key is pinned to, or −1.
func (b *boundPins) home(key []byte) int {
	if b.table == nil {
		return -1
	}
	i, ok := b.table.keys.Lookup(key)
	if !ok {
		return -1
	}
	return int(b.homes[b.table.targets[i]])
}
