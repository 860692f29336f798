package upstream

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"kwise/proxy/internal/http1"
)

// These are from gRPC's health checking protocol, whose two messages each have a
// single field.
const (
	grpcHealthPath = "/grpc.health.v1.Health/Check"
	grpcServing    = 1
	grpcPrefix     = 5 // bytes before each message

	maxHealthReply = 4 << 10
)

var errHealthReply = errors.New("the reply is not a gRPC health status")

// asGRPCCheck makes r ask about a service, or with no name about the whole server.
func asGRPCCheck(r *http1.Request, service string) {
	message := make([]byte, grpcPrefix)
	if service != "" {
		message = protowire.AppendString(protowire.AppendTag(message, 1, protowire.BytesType), service)
	}
	binary.BigEndian.PutUint32(message[1:], uint32(len(message)-grpcPrefix))
	r.Method, r.Target, r.Length, r.Whole = []byte(http.MethodPost), []byte(grpcHealthPath), http1.Unknown, message
	r.Fields = append(r.Fields, http1.NewField("Content-Type", "application/grpc"), http1.NewField("TE", "trailers"))
}

// judgeGRPC returns nil if a response says that the service is serving.
func judgeGRPC(head *http1.Response, body http1.Source) error {
	if head.Status != http.StatusOK {
		return fmt.Errorf("status %d", head.Status)
	}
	var reply []byte
	for !body.Done() {
		piece, err := body.Next()
		if reply = append(reply, piece...); err == nil && len(piece) == 0 {
			err = body.Fill()
		}
		switch {
		case err != nil:
			return err
		case len(reply) > maxHealthReply:
			return errHealthReply
		}
	}
	all := http1.Request{Fields: slices.Concat(body.Trailers(), head.Fields)}
	if code := all.Field("grpc-status"); string(code) != "0" {
		return fmt.Errorf("gRPC status %.8q: %.200q", code, all.Field("grpc-message"))
	}
	switch status, ok := servingStatus(reply); {
	case !ok:
		return errHealthReply
	case status != grpcServing:
		return fmt.Errorf("the service is not serving (health status %d)", status)
	}
	return nil
}

func servingStatus(reply []byte) (status uint64, ok bool) {
	if len(reply) < grpcPrefix || reply[0] != 0 || int64(binary.BigEndian.Uint32(reply[1:])) != int64(len(reply)-grpcPrefix) {
		return 0, false
	}
	for message := reply[grpcPrefix:]; len(message) > 0; {
		number, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return 0, false
		}
		if number == 1 && kind == protowire.VarintType {
			_, _, tag := protowire.ConsumeTag(message)
			status, _ = protowire.ConsumeVarint(message[tag:])
		}
		message = message[size:]
	}
	return status, true
}
