package hashfam

import (
	"encoding/binary"
	"math/rand/v2"
)

const (
	chunkBytes = 7 // the most whole bytes that fit in a field element
	chunkMask  = 1<<(8*chunkBytes) - 1
	// blockChunks are summed with one reduction.
	blockChunks = 8
	blockBytes  = blockChunks * chunkBytes
)

// Prehash turns byte strings into inputs for a [Func]. A key of L bytes is cut
// into n = ⌈L/7⌉ little-endian chunks c_1 … c_n of 7 bytes, the last one padded
// with zeros, and evaluated at a random point r:
//
//	Sum(key) = (L·r^n + c_1·r^(n−1) + … + c_n) mod 2^61−1
//
// Guarantee: two distinct keys of at most L bytes have the same sum with
// probability at most ⌈L/7⌉/(2^61−1), because their difference is a nonzero
// polynomial in r of at most that degree. A fixed prehash would give no such
// promise: two keys that collide under it would collide under every seed.
//
// Assumptions: r is uniform and the keys do not depend on it. Sums are neither
// uniform nor independent, and they do not hide the key.
//
// The zero Prehash is not usable.
type Prehash struct {
	powers [blockChunks + 1]uint64 // r^0 to r^8
}

// NewPrehash draws a prehash, taking r from src.
func NewPrehash(src rand.Source) Prehash {
	r := drawElement(src)
	var p Prehash
	p.powers[0] = 1
	for i := 1; i < len(p.powers); i++ {
		p.powers[i] = canonical(product(p.powers[i-1], r).reduce(0))
	}
	return p
}

// Sum returns the prehash of key, which is below 2^61−1.
func (p *Prehash) Sum(key []byte) uint64 {
	h := uint64(len(key))
	if len(key) <= chunkBytes {
		return canonical(product(h, p.powers[1]).reduce(shortChunk(key)))
	}
	// Chunks are read as 8-byte words. The last has no byte after it, so it is
	// read with the bytes before it.
	lastWord := binary.LittleEndian.Uint64(key[len(key)-8:])

	for ; len(key) > blockBytes; key = key[blockBytes:] {
		block := key[:blockBytes+1]
		h = product(chunk(block), p.powers[7]).
			plusProduct(chunk(block[7:]), p.powers[6]).
			plusProduct(chunk(block[14:]), p.powers[5]).
			plusProduct(chunk(block[21:]), p.powers[4]).
			plusProduct(chunk(block[28:]), p.powers[3]).
			plusProduct(chunk(block[35:]), p.powers[2]).
			plusProduct(chunk(block[42:]), p.powers[1]).
			plusProduct(h, p.powers[8]).
			reduce(chunk(block[49:]))
	}

	n := uint(len(key)+chunkBytes-1) / chunkBytes
	sum := product(h, p.powers[n])
	for ; len(key) > chunkBytes; key = key[chunkBytes:] {
		n--
		sum = sum.plusProduct(chunk(key), p.powers[n])
	}
	return canonical(sum.reduce(lastWord >> (uint(64-8*len(key)) & 63)))
}

func chunk(b []byte) uint64 { return binary.LittleEndian.Uint64(b) & chunkMask }

// shortChunk reads up to 7 bytes, with loads that may overlap.
func shortChunk(b []byte) uint64 {
	switch n := uint(len(b)); {
	case n >= 4:
		return uint64(binary.LittleEndian.Uint32(b)) | uint64(binary.LittleEndian.Uint32(b[n-4:]))<<(8*(n-4))
	case n > 0:
		return uint64(b[0]) | uint64(b[n/2])<<(8*(n/2)) | uint64(b[n-1])<<(8*(n-1))
	}
	return 0
}
