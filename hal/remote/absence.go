package remote

import (
	"errors"
)

// disconnect notes that there is no link, and why.
func (c *card) disconnect(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	standby := errors.Is(cause, errStandby)
	if !standby {
		cause = c.target.expiry.blame(cause)
	}
	isNews := c.isNewsLocked(cause)
	if c.link != nil {
		c.role.countHeld(-1)
	}
	c.link = nil
	c.problem = "out of reach: " + clean(cause.Error())
	if standby {
		c.standby = true
		c.markVisitedLocked() // the other controller may die before it has ended its sessions
		c.problem = cause.Error()
	}
	if !isNews {
		return
	}
	c.absence = cause
	switch {
	case isClosed(c.ending):
	case standby:
		c.log.Info("another controller has a card, so this one waits as its standby", "card", c.name)
	default:
		c.log.Warn("a card is out of reach, so its sessions are stale", "card", c.name, "error", cause)
	}
	for _, s := range c.sessions {
		c.advanceLocked(s, linkLost)
		if s.phase.wanted() && !isClosed(c.ending) {
			c.reportStaleLocked(s)
		}
	}
}

// isNewsLocked reports whether a cause says more than the last that was told. A bad certificate
// does not end a link, and so shows only after something else has.
func (c *card) isNewsLocked(cause error) bool {
	switch {
	case c.absence == nil:
		return true
	case errors.Is(cause, errStandby) != errors.Is(c.absence, errStandby):
		return true
	}
	return isAboutCertificate(cause) && !isAboutCertificate(c.absence)
}
