package proxy_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

func patientContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func TestClients_Curl(t *testing.T) {
	version, err := exec.Command("curl", "--version").Output()
	if err != nil {
		t.Skipf("no curl: %v", err)
	}
	const size = 2 << 20 // curl sends Expect from 1 MiB
	onPaths(t, []path{direct, {https, plain}, {h2, plain}, {h2c, h2c}}, func(t *testing.T, p path) {
		if p.front.http2() && !bytes.Contains(version, []byte("HTTP2")) {
			t.Skip("curl was built without HTTP/2")
		}
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			if r.ContentLength == 0 {
				flush(w, r.RequestURI)
			} else if err := checkNoise(r.Body, size); err != nil {
				http.Error(w, err.Error(), http.StatusTeapot)
			} else {
				_ = sendNoise(w, size)
			}
		})
		curl := func(args ...string) string {
			t.Helper()
			flag := map[hop]string{plain: "--http1.1", https: "--http1.1", h2: "--http2", h2c: "--http2-prior-knowledge"}[p.front]
			args = append([]string{"--disable", "--silent", "--show-error", "--fail", "--noproxy", "*", flag}, args...)
			if p.front.secure() {
				args = append(args, "--cacert", rig.pki.File)
			}
			var stderr strings.Builder
			cmd := exec.CommandContext(patientContext(t), "curl", args...)
			cmd.Stderr = &stderr
			out, err := cmd.Output()
			if err != nil {
				t.Fatalf("curl %q: %v: %s", args, err, &stderr)
			}
			return string(out)
		}
		wantVersion := map[bool]string{false: "1.1", true: "2"}[p.front.http2()]
		equal(t, "GET", curl("--write-out", " %{http_version}", rig.url+"/a//b%2Fc?x=1"), "/a//b%2Fc?x=1 "+wantVersion)
		equal(t, "HEAD", strings.HasPrefix(curl("--head", rig.url), "HTTP/"+wantVersion+" 200"), true)

		var content bytes.Buffer
		must(t, sendNoise(&content, size))
		file := filepath.Join(t.TempDir(), "upload")
		must(t, os.WriteFile(file, content.Bytes(), 0o600))
		must(t, checkNoise(strings.NewReader(curl("--upload-file", file, rig.url)), size))

		if p == direct {
			must(t, checkNoise(strings.NewReader(curl("--data-binary", "@"+file, "--header", chunked, rig.url)), size))
			equal(t, "new connections for two requests", curl("--write-out", "%{num_connects}", rig.url+"/a", rig.url+"/b"), "/a1/b0")
			equal(t, "HTTP/1.0", curl("--http1.0", rig.url+"/old"), "/old")
			equal(t, "offer to upgrade to h2c", curl("--http2", "--write-out", " %{http_version}", rig.url+"/up"), "/up 1.1")
		}
	})
}

func TestClients_WebSocket(t *testing.T) {
	onPaths(t, append([]path{{https, https}}, http1Paths...), func(t *testing.T, p path) {
		ctx, ended := patientContext(t), make(chan error, 1)
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: []string{"echo"}})
			if err == nil {
				defer conn.CloseNow() //nolint:errcheck // it has usually been closed by the client
				conn.SetReadLimit(-1)
			}
			for err == nil {
				var kind websocket.MessageType
				var data []byte
				if kind, data, err = conn.Read(ctx); err == nil {
					err = conn.Write(ctx, kind, data)
				}
			}
			ended <- err
		})
		conn, _, err := websocket.Dial(ctx, rig.url, &websocket.DialOptions{
			HTTPClient: &http.Client{Transport: rig.transport}, Subprotocols: []string{"other", "echo"},
			HTTPHeader: http.Header{"Origin": {rig.url}}, // checked against Host
		})
		must(t, err)
		conn.SetReadLimit(-1)
		equal(t, "subprotocol", conn.Subprotocol(), "echo")
		for _, size := range []int{0, 5, 300_000} {
			must(t, conn.Write(ctx, websocket.MessageBinary, noise()[:size]))
			_, data, err := conn.Read(ctx)
			must(t, err)
			must(t, checkNoise(bytes.NewReader(data), size))
			rig.reload()
		}
		conn.CloseRead(ctx)
		must(t, conn.Ping(ctx))
		must(t, conn.Close(websocket.StatusGoingAway, "bye"))
		equal(t, "close status at the backend", websocket.CloseStatus(receive(t, "the backend's end", ended)), websocket.StatusGoingAway)
	})
}

// textCodec lets gRPC carry a *string, so that no generated code is needed.
type textCodec struct{}

func (textCodec) Name() string { return "text" }

func (textCodec) Marshal(v any) ([]byte, error) { return []byte(*v.(*string)), nil }

func (textCodec) Unmarshal(data []byte, v any) error {
	*v.(*string) = string(data)
	return nil
}

// grpcService serves every method of TestClients_GRPC.
func grpcService(cancelled chan<- bool) grpc.StreamHandler {
	return func(_ any, stream grpc.ServerStream) error {
		method, _ := grpc.MethodFromServerStream(stream)
		if method == "/test/Fail" {
			return status.Error(codes.NotFound, "no such thing: 100%") // trailers only
		}
		md, _ := metadata.FromIncomingContext(stream.Context())
		_, hasDeadline := stream.Context().Deadline()
		stream.SetTrailer(metadata.MD{"id-bin": md["id-bin"]})
		if err := stream.SendHeader(metadata.Pairs("deadline", fmt.Sprint(hasDeadline))); err != nil {
			return err
		}
		for {
			var text string
			if err := stream.RecvMsg(&text); errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return err
			}
			for word := range strings.SplitSeq(text, " ") {
				if err := stream.SendMsg(&word); err != nil {
					return err
				}
			}
		}
		switch method {
		case "/test/FailLate":
			return status.Error(codes.Aborted, "late")
		case "/test/Wait":
			<-stream.Context().Done()
			cancelled <- true
		}
		return nil
	}
}

func TestClients_GRPC(t *testing.T) {
	onPaths(t, []path{{h2c, h2c}, {h2, h2}, {h2, h2c}}, func(t *testing.T, p path) {
		k, l, cancelled := p.pki(t), listen(t), make(chan bool, 1)
		clientSide, serverSide := insecure.NewCredentials(), insecure.NewCredentials()
		if p.front.secure() {
			clientSide = credentials.NewTLS(k.clientConfig())
		}
		if p.back.secure() {
			serverSide = credentials.NewTLS(k.serverConfig())
		}
		server := grpc.NewServer(grpc.Creds(serverSide), grpc.ForceServerCodec(textCodec{}), grpc.UnknownServiceHandler(grpcService(cancelled)))
		go func() { _ = server.Serve(l) }()
		t.Cleanup(server.Stop)
		conn, err := grpc.NewClient("passthrough:///"+p.start(t, k, l.Addr().String(), nil).addr,
			grpc.WithTransportCredentials(clientSide), grpc.WithNoProxy(), grpc.WithDefaultCallOptions(grpc.ForceCodec(textCodec{})))
		must(t, err)
		t.Cleanup(func() { conn.Close() })

		var reply string
		open := func(ctx context.Context, t *testing.T, method string) grpc.ClientStream {
			stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method)
			must(t, err)
			return stream
		}
		wantReplies := func(t *testing.T, stream grpc.ClientStream, words ...string) {
			for _, word := range words {
				must(t, stream.RecvMsg(&reply))
				equal(t, "reply", reply, word)
			}
		}
		t.Run("unary", func(t *testing.T) {
			for _, text := range []string{"hello", "", strings.Repeat("x", 1<<20)} {
				var header, trailer metadata.MD
				ctx := metadata.AppendToOutgoingContext(patientContext(t), "id-bin", "\x00\xff")
				must(t, conn.Invoke(ctx, "/test/Echo", &text, &reply, grpc.Header(&header), grpc.Trailer(&trailer)))
				equal(t, "reply", reply, text)
				equal(t, "metadata", fmt.Sprint(header["deadline"], trailer["id-bin"]), "[true] [\x00\xff]")
			}
		})
		t.Run("error without a message", func(t *testing.T) {
			for range 50 { // the backend's answer races with the request's body
				err := conn.Invoke(patientContext(t), "/test/Fail", new("x"), &reply)
				if got := status.Convert(err); got.Code() != codes.NotFound || got.Message() != "no such thing: 100%" {
					t.Fatalf("got %v, want the backend's status", err)
				}
			}
		})
		t.Run("error while the client is still sending", func(t *testing.T) {
			equal(t, "code", status.Code(open(patientContext(t), t, "/test/Fail").RecvMsg(&reply)), codes.NotFound)
		})
		t.Run("server streaming", func(t *testing.T) {
			stream := open(patientContext(t), t, "/test/FailLate")
			must(t, errors.Join(stream.SendMsg(new("a b c")), stream.CloseSend()))
			wantReplies(t, stream, "a", "b", "c")
			equal(t, "code", status.Code(stream.RecvMsg(&reply)), codes.Aborted)
		})
		t.Run("bidirectional", func(t *testing.T) {
			stream := open(patientContext(t), t, "/test/Echo")
			header, err := stream.Header() // before the client has said anything
			must(t, err)
			equal(t, "header", fmt.Sprint(header["deadline"]), "[true]")
			for i := range 20 {
				must(t, stream.SendMsg(new(fmt.Sprint(i))))
				wantReplies(t, stream, fmt.Sprint(i))
			}
			must(t, stream.CloseSend())
			equal(t, "end", stream.RecvMsg(&reply), io.EOF)
		})
		t.Run("cancellation", func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			stream := open(ctx, t, "/test/Wait")
			must(t, errors.Join(stream.SendMsg(new("a")), stream.CloseSend()))
			wantReplies(t, stream, "a")
			cancel()
			receive(t, "the backend's call to be cancelled", cancelled)
		})
	})
}
