package manager

import "time"

// An alarm has the loop run a function later, unless it is set again or canceled first.
type alarm struct{ timer *time.Timer }

func (a *alarm) set(m *Manager, after time.Duration, f func()) {
	a.cancel()
	var timer *time.Timer
	timer = time.AfterFunc(after, func() {
		m.post(func() {
			if a.timer == timer {
				a.timer = nil
				f()
			}
		})
	})
	a.timer = timer
}

func (a *alarm) isSet() bool { return a.timer != nil }

func (a *alarm) cancel() {
	if a.timer != nil {
		a.timer.Stop()
		a.timer = nil
	}
}
