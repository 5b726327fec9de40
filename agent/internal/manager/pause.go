package manager

import (
	"fmt"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
)

// describePause returns the end of the reason for a failure that a pause explains.
func describePause(length time.Duration, path hal.Path) string {
	host := "this host"
	if card, _, onCard := strings.Cut(path.Interface, "/"); onCard {
		host = "card " + card
	}
	return fmt.Sprintf(", after %s was paused for at least %v", host, length.Truncate(time.Millisecond))
}
