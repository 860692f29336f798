package http2

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"kwise/proxy/internal/http1"
)

const (
	// WriteStall closes a connection whose peer has stopped reading.
	WriteStall = time.Minute

	// StreamWindow is how much of a body is held for a recipient that has stalled.
	StreamWindow = 128 << 10
)

// AppendFields converts a header, in an order that is the same every time.
func AppendFields(fields []http1.Field, header http.Header) []http1.Field {
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			fields = append(fields, http1.NewField(name, strings.Trim(value, " \t")))
		}
	}
	return fields
}

// Announce restores the Trailer field, which net/http takes out of a header.
func Announce(trailer http.Header) http1.Field {
	return http1.NewField("Trailer", strings.Join(slices.Sorted(maps.Keys(trailer)), ", "))
}

// AddFields adds fields to a header.
func AddFields(header http.Header, fields []http1.Field) {
	for _, f := range fields {
		header.Add(string(f.Name), string(f.Value))
	}
}
