package spool

import (
	"bytes"
	"io"
	"os"
	"sync"
)

const (
	// atomicWrite is the most that a Linux pipe takes without letting another
	// writer into the middle (PIPE_BUF).
	atomicWrite = 4 << 10

	// turnBytes is how much one queue writes to a pipe before another gets its turn.
	turnBytes = 32 << 10
)

// pipe is a pipe or a socket, which several descriptors can lead to, as standard
// output and error often do.
type pipe struct {
	id   os.FileInfo
	turn sync.Mutex
}

// pipes holds all that the process has logged to.
var pipes struct {
	mu   sync.Mutex
	list []*pipe
}

func findPipe(id os.FileInfo) *pipe {
	pipes.mu.Lock()
	defer pipes.mu.Unlock()
	for _, p := range pipes.list {
		if os.SameFile(p.id, id) {
			return p
		}
	}
	p := &pipe{id: id}
	pipes.list = append(pipes.list, p)
	return p
}

// keepingLinesWhole returns a writer to w into whose lines no other queue can write.
// Files and terminals take each write in one piece as they are.
func keepingLinesWhole(w io.Writer) io.Writer {
	file, ok := w.(*os.File)
	if !ok {
		return w
	}
	id, err := file.Stat()
	if err != nil || id.Mode()&(os.ModeNamedPipe|os.ModeSocket) == 0 {
		return w
	}
	return pipeWriter{findPipe(id), file}
}

// pipeWriter takes turns with the other queues of this process, and with those of its
// predecessor in an upgrade. Its writes are also short enough to stay whole beside
// writers that take no turns, unless a single line is longer.
type pipeWriter struct {
	*pipe
	file *os.File
}

func (w pipeWriter) Write(lines []byte) (int, error) { return inPieces(lines, turnBytes, w.takeTurn) }

func (w pipeWriter) takeTurn(lines []byte) (int, error) {
	w.turn.Lock()
	defer w.turn.Unlock()
	defer excludeOtherProcesses(w.file)()
	return inPieces(lines, atomicWrite, w.file.Write)
}

// inPieces calls write with as many whole lines as fit in size, or else with one.
func inPieces(lines []byte, size int, write func([]byte) (int, error)) (written int, err error) {
	for written < len(lines) && err == nil {
		piece := lines[written:]
		if len(piece) > size {
			if end := bytes.LastIndexByte(piece[:size], '\n'); end >= 0 {
				piece = piece[:end+1]
			} else if end := bytes.IndexByte(piece, '\n'); end >= 0 {
				piece = piece[:end+1]
			}
		}
		var n int
		n, err = write(piece)
		written += n
	}
	return written, err
}
