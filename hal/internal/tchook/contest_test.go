package tchook

import (
	"testing"
	"time"
)

func TestAContestEnds(t *testing.T) {
	var c Contest
	now := time.Unix(0, 0)
	loseAfter := func(wait time.Duration, want bool) {
		t.Helper()
		now = now.Add(wait)
		if retake := c.Lose(now); retake != want {
			t.Fatalf("retake is %v at %v, in %+v", retake, now, c)
		}
	}
	for range 2 * maxRetakes {
		loseAfter(peaceTime, true)
	}
	for range maxRetakes - 1 {
		loseAfter(time.Second, true)
	}
	loseAfter(time.Second, false)
	loseAfter(time.Hour, false)
	c.Hold() // the other has left
	loseAfter(time.Second, true)
}
