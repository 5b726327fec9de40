package labtest

import (
	"runtime"
	"sync"
	"testing"
	"time"
)

// With synctest.Test in place of Bubble, the race detector does not survive this.
func TestTimersOfABubbleMayBeDueAtOnce(t *testing.T) {
	before := runtime.GOMAXPROCS(0)
	Bubble(t, func(*testing.T) {
		var readers sync.WaitGroup
		for range 8 {
			readers.Go(func() {
				for range 20_000 {
					<-time.After(0)
				}
			})
		}
		readers.Wait()
	})
	if after := runtime.GOMAXPROCS(0); after != before {
		t.Errorf("the tests that follow have %d processors, not %d", after, before)
	}
}
