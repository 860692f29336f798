//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const grpcHost = "grpc.test"

// messages carries a body as the messages of a gRPC call, in either direction.
type messages struct {
	stream interface {
		SendMsg(any) error
		RecvMsg(any) error
	}
	rest []byte
}

func (m *messages) Write(p []byte) (int, error) {
	return len(p), m.stream.SendMsg(wrapperspb.Bytes(p))
}

func (m *messages) Read(p []byte) (int, error) {
	for len(m.rest) == 0 {
		var next wrapperspb.BytesValue
		if err := m.stream.RecvMsg(&next); err != nil {
			return 0, err
		}
		m.rest = next.GetValue()
	}
	n := copy(p, m.rest)
	m.rest = m.rest[n:]
	return n, nil
}

func toMetadata(h http.Header) metadata.MD {
	md := metadata.MD{}
	for name, values := range h {
		md.Set(name, values...)
	}
	return md
}

func toHeader(md metadata.MD) http.Header {
	h := http.Header{}
	for name, values := range md {
		h[http.CanonicalHeaderKey(name)] = values
	}
	return h
}

// grpcServer shows each call to the backend as a request.
func (b *backend) grpcServer() *grpc.Server {
	return grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		method, _ := grpc.MethodFromServerStream(stream)
		md, _ := metadata.FromIncomingContext(stream.Context())
		w := &grpcResponder{messages: messages{stream: stream}, call: stream}
		b.answer(w, &http.Request{
			Method: http.MethodPost, RequestURI: method, Host: strings.Join(md[":authority"], ","), Header: toHeader(md), Body: io.NopCloser(w),
		})
		if !w.ended {
			return status.Error(codes.Aborted, "the backend died")
		}
		return nil
	}))
}

// grpcResponder answers through the server of grpc-go.
type grpcResponder struct {
	messages
	call  grpc.ServerStream
	ended bool
}

func (w *grpcResponder) head(_ int, h http.Header, _ message, _ bool) {
	_ = w.call.SendHeader(toMetadata(h))
}

func (w *grpcResponder) end(m message, _ bool) {
	w.call.SetTrailer(toMetadata(m.trailers()))
	w.ended = true
}

func (w *grpcResponder) awaitEnd()               { <-w.call.Context().Done() }
func (w *grpcResponder) inform(int, http.Header) {}
func (w *grpcResponder) done(bool)               {}
func (w *grpcResponder) die(bool)                {}

// newCall plans a gRPC call, which streams both ways.
func (s *soak) newCall(client string) *exchange {
	x, r := s.draft(client, s.grpcPool)
	x.request.framing, x.response.framing = byChunks, byTrailers
	x.timing = pick(r, afterBody, afterBody, afterBody, duplex, early)
	if r.IntN(5) == 0 {
		x.fault = pick(r, leaveAnyTime, leaveInUpload, leaveInDownload, dieUnanswered, dieInBody)
	} else if r.IntN(100) == 0 {
		x.fault = pick(r, stallUpload, stallDownload, hangUnanswered, hangInBody)
	}
	if !x.admitsFault(true) {
		x.fault = none
	}
	s.exchanges.Store(x.id, x)
	return x
}

// grpc makes several calls at a time on one channel, until the round ends.
func (c *client) grpc() {
	address, security := c.s.proxy.plain, insecure.NewCredentials()
	if c.secure {
		address, security = c.s.proxy.secure, credentials.NewTLS(&tls.Config{InsecureSkipVerify: true})
	}
	channel := must(grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(security), grpc.WithAuthority(grpcHost), grpc.WithNoProxy()))
	defer channel.Close()
	var calls sync.WaitGroup
	for range streamsEach {
		calls.Go(func() {
			for c.turn() {
				x := c.s.newCall(c.label("grpc"))
				x.start = time.Now()
				x.err = c.call(channel, x)
				x.end = time.Now()
			}
		})
	}
	calls.Wait()
}

func (c *client) call(channel *grpc.ClientConn, x *exchange) error {
	ctx, cancel := context.WithCancel(metadata.NewOutgoingContext(context.Background(), toMetadata(c.fields(x))))
	var sending sync.WaitGroup
	defer sending.Wait()
	defer cancel()
	defer c.setAlarm(x, cancel)()
	if x.fault == leaveAnyTime {
		defer time.AfterFunc(moment(x.request.rand(9)), cancel).Stop()
	}
	stream, err := channel.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, x.target(), grpc.WaitForReady(true))
	if err != nil {
		return err
	}
	body := &messages{stream: stream}
	sending.Go(func() {
		upTo, stops := x.stopAt(x.request, leaveInUpload, stallUpload)
		if err := x.request.write(body, 0, upTo); err == nil && !stops {
			_ = stream.CloseSend()
		} else if x.fault == leaveInUpload {
			cancel()
		}
	})
	md, _ := stream.Header() // without one, the read has the call's status
	if md == nil {
		if _, err = body.Read(make([]byte, 1)); err == nil || errors.Is(err, io.EOF) {
			return fmt.Errorf("%w success, with no head", errWrong)
		}
		return err
	}
	resp := &http.Response{StatusCode: http.StatusOK, Header: toHeader(md)}
	return c.receive(x, resp, readerFunc(func(p []byte) (int, error) {
		n, err := body.Read(p)
		if err != nil {
			resp.Trailer = toHeader(stream.Trailer())
		}
		return n, err
	}))
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
