package spool

import (
	"bufio"
	"os"
	"strings"
	"sync"
	"testing"

	"kwise/internal/testkit"
)

const (
	linesEach      = 200
	letterVariable = "SPOOL_TEST_LETTERS"
)

// writeLines has a queue for each letter write short and long lines of it, to standard
// output and error in turns.
func writeLines(t *testing.T, letters string) {
	var queues sync.WaitGroup
	for i, letter := range letters {
		q := &Queue{Lost: func(lines uint64, err error) { t.Errorf("lost %d lines: %v", lines, err) }}
		q.Redirect(nil, []*os.File{os.Stdout, os.Stderr}[i%2])
		queues.Go(func() {
			for n := range linesEach {
				_, _ = q.Write([]byte(strings.Repeat(string(letter), []int{50, 3000, 50, 70_000}[n%4]) + "\n"))
			}
			for !q.Close() {
				continue
			}
		})
	}
	queues.Wait()
}

func TestLinesStayWholeInAPipeThatQueuesAndProcessesShare(t *testing.T) {
	if letters := os.Getenv(letterVariable); letters != "" {
		writeLines(t, letters)
		os.Stdout.Close() // or the verdict of this test would be a writer that takes no turns
		os.Stderr.Close()
		return
	}
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for _, letters := range []string{"ab", "cd"} {
		cmd := testkit.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env, cmd.Stdout, cmd.Stderr = []string{letterVariable + "=" + letters}, w, w
		testkit.StartCommand(t, cmd)
	}
	w.Close()

	whole := 0
	for in := bufio.NewReaderSize(r, 512); ; {
		line, err := in.ReadString('\n')
		if err != nil {
			break
		}
		line = strings.TrimSuffix(line, "\n")
		if n := len(line); (n == 50 || n == 3000 || n == 70_000) && strings.Count(line, line[:1]) == n {
			whole++
		}
	}
	if whole != 4*linesEach {
		t.Errorf("%d of %d lines are whole", whole, 4*linesEach)
	}
}
