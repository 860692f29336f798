//go:build linux

package main

import (
	"bytes"
	"context"
	"embed"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"text/template"
	"time"
)

const startTimeout = 20 * time.Second

//go:embed templates
var templateFiles embed.FS

var templates = template.Must(template.ParseFS(templateFiles, "templates/*"))

// serverConfig fills a configuration template.
type serverConfig struct {
	Name, Dir          string
	Listen             string
	Backends           []string
	H2Backends         []string // the same ones, at addresses that speak HTTP/2
	TLS, Large, Medium bool
	H2, H2Behind, Log  bool
	PEM                string
	Small              string // the body of a small reply
	Setting            string // a further line for the pool
}

// server is a running proxy, or the process that plays all the backends.
type server struct {
	serverConfig
	pid    int
	kill   context.CancelFunc
	exited chan struct{}
}

func (s *server) stop() {
	s.kill()
	<-s.exited
}

func (s *server) url(path string) string {
	if s.TLS {
		return "https://" + s.Listen + path
	}
	return "http://" + s.Listen + path
}

// addresses returns where the backends take the requests of w.
func (s *server) addresses(w workload) []string {
	if w.http2Behind {
		return s.H2Backends
	}
	return s.Backends
}

// startBackends starts one nginx that answers on n loopback addresses.
func (t *track) startBackends(ctx context.Context, n int) (*server, error) {
	port, err := freePort()
	if err != nil {
		return nil, err
	}
	config := serverConfig{Small: strings.Repeat("x", smallBytes)}
	for i := range n {
		config.Backends = append(config.Backends, fmt.Sprintf("127.1.%d.%d:%d", i/250, i%250+1, port))
	}
	for i := range min(n, raceBackends) {
		config.H2Backends = append(config.H2Backends, fmt.Sprintf("127.2.0.%d:%d", i+1, port))
	}
	config.Listen = config.Backends[n-1]
	return t.start(ctx, contender{name: "the backends", kind: "backends", path: t.nginx}, t.loadCPU, config, small64)
}

func (t *track) startProxy(ctx context.Context, c contender, backends []string, w workload) (*server, error) {
	port, err := freePort()
	if err != nil {
		return nil, err
	}
	return t.start(ctx, c, t.proxyCPU, serverConfig{
		Listen:   fmt.Sprint("127.0.0.1:", port),
		Backends: backends,
		TLS:      w.tls,
		Large:    w.replyBytes == largeBytes,
		Medium:   w.replyBytes == mediumBytes,
		H2:       w.streams > 0,
		H2Behind: w.http2Behind,
		Log:      w.accessLog,
		PEM:      t.pemPath(),
	}, w)
}

// start returns once the server has answered one request of w correctly.
func (t *track) start(ctx context.Context, c contender, cpu int, config serverConfig, w workload) (*server, error) {
	config.Name, config.Dir = c.kind, t.dir
	file, err := t.render(c.kind+".conf", config)
	if err != nil {
		return nil, err
	}
	log, err := os.Create(file + ".log")
	if err != nil {
		return nil, err
	}
	defer log.Close()

	args := []string{c.path, "-c", file}
	switch c.kind {
	case "kwise":
		args = []string{c.path, "run", "--config", file}
	case "haproxy":
		args = []string{c.path, "-db", "-f", file}
	case "caddy":
		args = []string{c.path, "run", "--adapter", "caddyfile", "--config", file}
	}
	life, kill := context.WithCancel(ctx)
	cmd := pinned(life, cpu, args...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+t.dir, "XDG_DATA_HOME="+t.dir) // where Caddy saves state
	if err := cmd.Start(); err != nil {
		kill()
		return nil, fmt.Errorf("starting %s: %w", c.name, err)
	}
	defer os.Remove(filepath.Join(t.dir, "access.log")) // once it is open, so that runs do not add up
	s := &server{serverConfig: config, pid: cmd.Process.Pid, kill: kill, exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // it never ends well: it is killed, or has failed
		close(s.exited)
	}()
	if err := t.await(s, w); err != nil {
		s.stop()
		said, _ := os.ReadFile(log.Name())
		return nil, fmt.Errorf("%s did not start: %w\n%s", c.name, err, said[max(0, len(said)-2000):])
	}
	return s, nil
}

func (t *track) await(s *server, w workload) error {
	deadline := time.After(startTimeout)
	for {
		body, err := t.fetch(s.url(w.path), w.uploadBytes)
		if err == nil && len(body) != w.replyBytes {
			return fmt.Errorf("its reply has %d bytes, not %d", len(body), w.replyBytes)
		}
		if err == nil {
			return nil
		}
		select {
		case <-s.exited:
			return err
		case <-deadline:
			return err
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// fetch makes a GET, or a POST if upload is not 0, and insists on status 200.
func (t *track) fetch(url string, upload int) ([]byte, error) {
	method := http.MethodGet
	if upload > 0 {
		method = http.MethodPost
	}
	request, err := http.NewRequest(method, url, bytes.NewReader(make([]byte, upload)))
	if err != nil {
		return nil, err
	}
	response, err := t.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %s", url, response.Status)
	}
	return io.ReadAll(response.Body)
}

// accepted returns how many connections the backends have accepted, the one
// that asks included.
func (t *track) accepted(backends *server) (n int64, err error) {
	status, err := t.fetch(backends.url("/status"), 0)
	if err != nil {
		return 0, err
	}
	_, counts, _ := strings.Cut(string(status), "requests\n")
	if _, err := fmt.Sscan(counts, &n); err != nil {
		return 0, fmt.Errorf("reading the backends' status %q: %w", status, err)
	}
	return n, nil
}

// render fills a template into a new file in the scratch folder, and returns its path.
func (t *track) render(name string, data any) (string, error) {
	var text bytes.Buffer
	if err := templates.ExecuteTemplate(&text, name, data); err != nil {
		return "", err
	}
	file, err := os.CreateTemp(t.dir, "*-"+name)
	if err != nil {
		return "", err
	}
	_, err = text.WriteTo(file)
	return file.Name(), errors.Join(err, file.Close())
}

func freePort() (int, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port, nil
}
