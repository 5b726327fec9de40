package track

import (
	"errors"
	"time"
)

// A loop is the state of the Tracker's goroutine.
type loop struct {
	*Tracker
	auditDue, probeDue <-chan time.Time
	auditAt            time.Time
	rest               time.Duration // between audits
}

func (t *Tracker) run() {
	l := &loop{Tracker: t, rest: auditRest}
	k := t.kernel
	for {
		queries := t.queries
		if k.listingIsOld {
			queries = nil // an answer would know nothing of the new prefixes
		}
		select {
		case <-t.done:
			return
		case query := <-queries:
			query(k)
		case <-t.wake:
			l.takeNews()
		case <-t.reports.Ready():
			l.takeNews()
		case <-l.auditDue:
			l.auditDue = nil
			l.takeNews()
			l.auditUnlessInDoubt()
		case listing := <-k.listings:
			l.takeNews()
			err := k.takeListing(listing)
			l.audit(err)
		case <-l.probeDue:
			l.probeDue = nil
			l.noteFailure(k.follow(k.prober.poll()))
		}
		l.setTimers()
	}
}

// takeNews acts on verdicts and on a new configuration at once, and on all else at the next audit.
func (l *loop) takeNews() {
	k := l.kernel
	// Reports are taken first, so that none is newer than the configuration.
	reports := l.reports.Take()
	c := l.next.Swap(nil)
	if c == nil {
		l.noteFailure(k.follow(k.wanted.note(reports)))
	} else {
		err := k.want(newWanted(c, k.wanted, l.claims.Vouch))
		l.prefixes.Store(new(k.prefixes))
		k.wanted.note(reports)
		l.audit(err)
	}
	doubted := l.doubted.Swap(false)
	if doubted {
		k.doubt()
	}
	hostChanged := l.hostChanged.Swap(false)
	if hostChanged && !k.wanted.empty() {
		l.auditAfter(l.rest)
	}
}

// auditUnlessInDoubt leaves the audit to the end of a listing, if one is called for.
func (l *loop) auditUnlessInDoubt() {
	k := l.kernel
	if k.mayHaveLostRoutes() {
		k.doubt()
	}
	switch {
	case k.listings != nil:
	case !k.doubted:
		l.audit(nil)
	case !time.Now().Before(k.restEnds):
		k.beginListing()
	}
}

// audit logs its own error together with that of the step before it.
func (l *loop) audit(before error) {
	start := time.Now()
	err := errors.Join(before, l.kernel.audit())
	l.rest = max(auditRest, restFactor*time.Since(start))
	l.kernel.complain(err)
	l.noteFailure(err)
}

func (l *loop) noteFailure(err error) {
	if err != nil {
		l.kernel.complain(err)
		l.auditAfter(max(l.rest, retryPause))
	}
}

// auditAfter has an audit follow after a pause, unless one is due sooner.
func (l *loop) auditAfter(pause time.Duration) {
	at := time.Now().Add(pause)
	if l.auditDue == nil || at.Before(l.auditAt) {
		l.auditAt = at
		l.auditDue = time.After(pause)
	}
}

func (l *loop) setTimers() {
	k := l.kernel
	switch {
	case !k.doubted || k.listings != nil:
	case k.listingIsOld && !time.Now().Before(k.restEnds):
		k.beginListing()
	default:
		l.auditAfter(max(l.rest, time.Until(k.restEnds)))
	}
	if l.probeDue == nil && k.prober.busy() {
		l.probeDue = time.After(pollInterval)
	}
}
