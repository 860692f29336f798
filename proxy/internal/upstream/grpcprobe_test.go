package upstream

import (
	"encoding/binary"
	"testing"

	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"
)

// Whatever the generated code reads, the probe reads alike.
func FuzzServingStatus(f *testing.F) {
	for _, message := range []string{"", "\x08\x01", "\x08\x02", "\x12\x01x\x08\x01", "\x08", "\x08\x01\x08\x03"} {
		f.Add([]byte(message))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		servingStatus(message) // as if it had its prefix
		got, ok := servingStatus(append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...))
		var want grpc_health_v1.HealthCheckResponse
		if proto.Unmarshal(message, &want) == nil && (!ok || int32(got) != int32(want.GetStatus())) {
			t.Errorf("%q: got %d, %v, want %d", message, got, ok, want.GetStatus())
		}
	})
}
