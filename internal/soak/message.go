//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// message is the content of a request or a response.
type message struct {
	key     uint64
	size    int
	framing framing
	slow    bool // it is written, and read, with pauses
}

func (m message) rand(purpose uint64) *rand.Rand { return rand.New(rand.NewPCG(m.key, purpose)) }

// fields are the message's own headers. Some values recur, for HPACK to index.
func (m message) fields(id string) http.Header {
	r, h := m.rand(1), http.Header{"X-Soak-Id": {id}}
	for range r.IntN(8) {
		value := "common-" + strconv.Itoa(r.IntN(40))
		if r.IntN(2) == 0 {
			value = strings.Repeat(id+"-", 1+r.IntN(10))
		}
		h.Add("X-Soak-"+strconv.Itoa(r.IntN(12)), value)
	}
	if r.IntN(50) == 0 {
		h.Add("X-Soak-Long", strings.Repeat(id+"~", r.IntN(24000)/(len(id)+1)+1))
	}
	return h
}

func (m message) trailers() http.Header {
	if m.framing != byTrailers {
		return nil
	}
	return http.Header{"X-Soak-Sum": {strconv.FormatUint(mix(m.key+uint64(m.size)), 16)}}
}

// sameFields compares the fields that are the test's own.
func sameFields(got, want http.Header) bool {
	for _, h := range []http.Header{got, want} {
		for name := range h {
			if strings.HasPrefix(name, "X-Soak-") && !slices.Equal(got[name], want[name]) {
				return false
			}
		}
	}
	return true
}

const maxPiece = 128 << 10

var scratch = sync.Pool{New: func() any { return new([maxPiece + 16]byte) }}

// content returns n bytes of the body from offset. No 8 of them recur in any body.
func (m message) content(room *[maxPiece + 16]byte, offset, n int) []byte {
	skip := offset % 8
	for i := 0; i < skip+n; i += 8 {
		binary.LittleEndian.PutUint64(room[i:], mix(m.key+uint64(offset-skip+i)))
	}
	return room[skip : skip+n]
}

// write sends a part of the body, in pieces of random sizes.
func (m message) write(w io.Writer, from, to int) error {
	room := scratch.Get().(*[maxPiece + 16]byte)
	defer scratch.Put(room)
	r := m.rand(2 + uint64(from))
	most := min(maxPiece, max(m.size/pick(r, 1, 1, 4, 20), 1)*2)
	for from < to {
		n := min(to-from, pick(r, most, most, 1+r.IntN(most), 1+r.IntN(min(most, 20))))
		if _, err := w.Write(m.content(room, from, n)); err != nil {
			return err
		}
		from += n
		if m.slow && r.IntN(3) == 0 {
			time.Sleep(moment(r))
		}
	}
	return nil
}

// errWrong marks what no fault excuses.
var errWrong = errors.New("wrong")

// read checks the body's first bytes, or with whole, all of them and its end.
func (m message) read(body io.Reader, upTo int, whole bool) (n int, err error) {
	in, room := scratch.Get().(*[maxPiece + 16]byte), scratch.Get().(*[maxPiece + 16]byte)
	defer scratch.Put(in)
	defer scratch.Put(room)
	r := m.rand(0)
	if m.slow && m.size > 1<<20 {
		time.Sleep(300 * time.Millisecond) // for every buffer on the way to fill
	}
	for pauses := 0; err == nil && (whole || n < upTo); {
		var got int
		got, err = body.Read(in[:maxPiece])
		if n+got > m.size || !bytes.Equal(in[:got], m.content(room, n, got)) {
			return n, fmt.Errorf("%w bytes within %d from offset %d of %d: %.40q", errWrong, got, n, m.size, in[:got])
		}
		n += got
		if m.slow && pauses < 20 && r.IntN(3) == 0 {
			pauses++
			time.Sleep(moment(r))
		}
	}
	switch {
	case err != io.EOF: // a wrapped one is no clean end
		return n, err
	case n < m.size:
		return n, errShort
	}
	return n, nil
}

var errShort = errors.New("a clean end before all of the body")
