package http1

import "sync"

// BufferSize is the capacity of a pooled buffer. A small one is for bytes that may have
// to wait long.
const (
	BufferSize      = 32 << 10
	smallBufferSize = BufferSize / 2
)

// Buffer is scratch space that is borrowed only while it holds data, so idle
// connections have none and busy ones share a few that stay in the cache.
type Buffer struct{ B []byte }

var (
	buffers      = sync.Pool{New: func() any { return &Buffer{make([]byte, 0, BufferSize)} }}
	smallBuffers = sync.Pool{New: func() any { return &Buffer{make([]byte, 0, smallBufferSize)} }}
)

// GetBuffer borrows an empty buffer.
func GetBuffer() *Buffer { return buffers.Get().(*Buffer) }

// GetSizedBuffer is GetBuffer, but borrows a small buffer if n bytes fit in that.
func GetSizedBuffer(n int) *Buffer {
	if n <= smallBufferSize {
		return smallBuffers.Get().(*Buffer)
	}
	return GetBuffer()
}

// Release returns the buffer; nothing may refer to its bytes afterwards.
func (b *Buffer) Release() {
	b.B = b.B[:0]
	switch {
	case cap(b.B) < BufferSize:
		smallBuffers.Put(b)
	case cap(b.B) <= 2*BufferSize:
		buffers.Put(b)
	}
}
