package ebpf

import "time"

// We take the front of a hook back at most maxRetakes times in a row. Holding it
// for peaceTime starts the count again.
const (
	maxRetakes = 3
	peaceTime  = time.Minute
)

// A contest keeps us from fighting for ever with a program that also insists on
// running first. Having yielded, we stay behind until it leaves.
type contest struct {
	retakes   int
	retakenAt time.Time
	yielded   bool
}

// hold notes that we are in front.
func (c *contest) hold() { c.yielded = false }

// lose notes that we are behind, and reports whether to take the front back.
func (c *contest) lose(now time.Time) (retake bool) {
	if !c.yielded && now.Sub(c.retakenAt) >= peaceTime {
		c.retakes = 0
	}
	if c.retakes >= maxRetakes {
		c.yielded = true
		return false
	}
	c.retakes++
	c.retakenAt = now
	return true
}
