package handover

import (
	"io"
	"net"
	"os"
	"strings"
	"time"
)

const notifyTimeout = 5 * time.Second

// Notify sends systemd assignments such as READY=1, as sd_notify(3) defines them.
// It does nothing unless the unit listens for them.
func Notify(assignments ...string) error {
	address := os.Getenv("NOTIFY_SOCKET")
	if address == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	var message strings.Builder
	for _, assignment := range assignments {
		line, _, _ := strings.Cut(assignment, "\n") // a further line would be an assignment of its own
		message.WriteString(line + "\n")
	}
	_ = conn.SetDeadline(time.Now().Add(notifyTimeout))
	_, err = io.WriteString(conn, message.String())
	return err
}
