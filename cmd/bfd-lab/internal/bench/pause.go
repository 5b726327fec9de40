package bench

import (
	"fmt"
	"time"

	"github.com/bfd-agent/bfd-agent/cmd/internal/pauses"
)

// A virtual machine is at times paused by its host. A run with a pause in it says nothing
// about any speaker, so it is repeated.
const (
	// A sentinel sleeps for closeWatch where a short pause fails sessions, and for
	// distantWatch where its own wake-ups would be in the figures.
	closeWatch   = 4 * time.Millisecond
	distantWatch = 50 * time.Millisecond

	attempts = 3
	// repeatBudget bounds the time that a whole run spends on second and third attempts.
	repeatBudget = 2 * time.Minute
)

func notMeasurable(pause time.Duration) string {
	return "not measurable: the machine was paused for " + millis(pause)
}

// undisturbed repeats run until the machine was not paused during it, or run says that its
// result stands all the same. If it has to give up, it returns the last pause.
func (b *bench) undisturbed(watch, shortest time.Duration, run func() (stands bool)) time.Duration {
	return b.repeat(func() time.Duration {
		stop := watchForPauses(watch, shortest)
		stands := run()
		pause := stop()
		if stands {
			return 0
		}
		return pause
	})
}

// repeat calls attempt until that reports no pause, as often as the budget allows.
func (b *bench) repeat(attempt func() (pause time.Duration)) time.Duration {
	pause := attempt()
	for n := 1; n < attempts && pause > 0 && b.repeatsLeft > 0; n++ {
		fmt.Printf("  the machine was paused for %s; trying again\n", millis(pause))
		start := time.Now()
		pause = attempt()
		b.repeatsLeft -= time.Since(start)
	}
	return pause
}

// watchForPauses starts the sentinels. Stop returns the longest pause, or zero.
func watchForPauses(sleep, shortest time.Duration) (stop func() time.Duration) {
	stopWatch := pauses.Watch(sleep, shortest)
	start := time.Now()
	return func() time.Duration { return stopWatch().Longest(start, time.Now()) }
}
