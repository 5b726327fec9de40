package tchook

import "time"

// We take the front of a hook back at most maxRetakes times in a row. Holding it
// for peaceTime starts the count again.
const (
	maxRetakes = 3
	peaceTime  = time.Minute
)

// A Contest keeps us from fighting for ever with a program that also insists on
// running first. Having yielded, we stay behind until it leaves.
type Contest struct {
	retakes   int
	retakenAt time.Time
	Yielded   bool
}

// Hold notes that we are in front.
func (c *Contest) Hold() { c.Yielded = false }

// Open reports whether the other program has the front, or may well take it again.
func (c *Contest) Open(now time.Time) bool { return c.Yielded || now.Sub(c.retakenAt) < peaceTime }

// Lose notes that we are behind, and reports whether to take the front back.
func (c *Contest) Lose(now time.Time) (retake bool) {
	if !c.Yielded && now.Sub(c.retakenAt) >= peaceTime {
		c.retakes = 0
	}
	if c.retakes >= maxRetakes {
		c.Yielded = true
		return false
	}
	c.retakes++
	c.retakenAt = now
	return true
}
