package disk

import (
	"context"
	"fmt"
	"os"
	"time"
)

const lockPoll = 250 * time.Millisecond

// Lock waits until no other holder, in any process, has the file at path, which
// it creates. The lock ends with unlock, or with the process.
func Lock(ctx context.Context, path string) (unlock func(), err error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for err == nil {
		var locked bool
		if locked, err = tryLock(file); locked {
			return func() { _ = file.Close() }, nil
		}
		if err == nil {
			select {
			case <-time.After(lockPoll):
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
	}
	_ = file.Close()
	return nil, fmt.Errorf("locking %s: %w", path, err)
}
