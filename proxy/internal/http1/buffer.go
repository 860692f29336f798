package http1

import "sync"

// BufferSize is the capacity of a pooled buffer.
const BufferSize = 32 << 10

// Buffer is scratch space that is borrowed only while it holds data, so idle
// connections have none and busy ones share a few that stay in the cache.
type Buffer struct{ B []byte }

var buffers = sync.Pool{New: func() any { return &Buffer{make([]byte, 0, BufferSize)} }}

// GetBuffer borrows an empty buffer.
func GetBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Release returns the buffer; nothing may refer to its bytes afterwards.
func (b *Buffer) Release() {
	if cap(b.B) <= 2*BufferSize {
		b.B = b.B[:0]
		buffers.Put(b)
	}
}
