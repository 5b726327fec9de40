package labtest

import (
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
)

// Bubble runs test on a fake clock, as synctest.Test does.
//
// Under the race detector it runs on one processor. The timers of a bubble share one thread's
// state in the detector, and whoever reads a timer's channel when it is due runs that timer. Two
// that do so at once corrupt the state, and crash the test program (golang/go#78156). The
// detector finds races by their lack of order, and so needs no second processor.
func Bubble(t *testing.T, test func(*testing.T)) {
	t.Helper()
	if raceDetector {
		bubbles.enter()
		defer bubbles.leave()
	}
	synctest.Test(t, test) //nolint:forbidigo // the one place
}

// A confinement keeps the program on one processor while anybody is in it.
type confinement struct {
	mu         sync.Mutex
	inside     int
	processors int // as they were before
}

// bubbles is global since the number of processors is.
var bubbles confinement

func (c *confinement) enter() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.inside == 0 {
		c.processors = runtime.GOMAXPROCS(1)
	}
	c.inside++
}

func (c *confinement) leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.inside--
	if c.inside == 0 {
		runtime.GOMAXPROCS(c.processors)
	}
}
