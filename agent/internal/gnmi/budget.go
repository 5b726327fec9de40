package gnmi

import (
	"runtime"
	"slices"
	"weak"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Limits on what all clients together can make the agent keep.
const (
	maxUnsent     = 128 << 20 // bytes of Get replies, before the next is made
	maxRemembered = 1 << 21   // rows that samples are compared with
)

var errRemembered = status.Errorf(codes.ResourceExhausted,
	"subscriptions together sample more than the limit of %d list entries; use fewer or narrower paths", maxRemembered)

// unsent tracks replies that gRPC holds for clients which do not read. gRPC does
// not say when it lets go of one, but the collector knows. It is used only
// within Server.inTurn.
type unsent struct{ replies []heldReply }

type heldReply struct {
	bytes weak.Pointer[byte]
	size  int
}

func (u *unsent) add(reply []byte) {
	if len(reply) > 0 {
		u.replies = append(u.replies, heldReply{weak.Make(&reply[0]), cap(reply)})
	}
}

func (u *unsent) size() (total int) {
	u.replies = slices.DeleteFunc(u.replies, func(r heldReply) bool { return r.bytes.Value() == nil })
	for _, r := range u.replies {
		total += r.size
	}
	return total
}

func (u *unsent) admit() error {
	if u.size() > maxUnsent {
		runtime.GC()
		if u.size() > maxUnsent {
			return status.Errorf(codes.ResourceExhausted,
				"clients have yet to read more than %d MiB of earlier replies; try again", maxUnsent>>20)
		}
	}
	return nil
}
