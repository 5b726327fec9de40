package remote

// A phase is where one discriminator stands between the controller and a card.
// A session is wanted from the agent's Program to its Remove. A survivor is a
// session that the card holds, and that this controller did not put there.
type phase uint8

const (
	absent    phase = iota // neither wanted nor known to be on the card
	waiting                // wanted, and not on the card
	running                // wanted, and on the card
	stale                  // as running, but the card is out of reach
	refused                // wanted, and the card has said no
	found                  // a survivor, which waits for the agent to program it
	foundAway              // as found, but the card is out of reach
	leaving                // removed while the card was out of reach, and so still on it
	evicted                // wanted, but the card has left the configuration
)

// A trigger is something that happens to a discriminator.
type trigger uint8

const (
	programmed        trigger = iota // by the agent, with the card attached
	programmedAway                   // by the agent, with the card out of reach
	adopted                          // by the agent
	removed                          // by the agent
	attachedWithIt                   // the card attaches, and holds the session as we last knew it
	attachedWithOther                // the card attaches, and holds another session, or a changed one
	attachedWithout                  // the card attaches, and holds none
	linkLost
	cardRefused
	cardLocated // it gives a location that is no refusal
	unclaimed   // the agent has had adoptionTime to program the survivor
	cardClosed
)

// transitions gives the next phase. A trigger that is not listed changes nothing.
var transitions = map[phase]map[trigger]phase{
	absent: {
		programmed:        running,
		programmedAway:    waiting,
		attachedWithOther: found,
	},
	waiting: {
		programmed:        running,
		removed:           absent,
		attachedWithIt:    found,
		attachedWithOther: found,
		cardClosed:        evicted,
	},
	running: {
		removed:     absent,
		linkLost:    stale,
		cardRefused: refused,
		cardClosed:  evicted,
	},
	stale: {
		removed:           leaving,
		attachedWithIt:    running,
		attachedWithOther: found,
		attachedWithout:   waiting,
		cardClosed:        evicted,
	},
	refused: {
		programmed:  running,
		removed:     absent,
		linkLost:    stale,
		cardLocated: running,
		cardClosed:  evicted,
	},
	found: {
		adopted:    running,
		linkLost:   foundAway,
		unclaimed:  absent,
		cardClosed: absent,
	},
	foundAway: {
		adopted:           stale,
		attachedWithIt:    found,
		attachedWithOther: found,
		attachedWithout:   absent,
		cardClosed:        absent,
	},
	leaving: {
		programmedAway:    waiting,
		attachedWithIt:    absent,
		attachedWithOther: found,
		attachedWithout:   absent,
		cardClosed:        absent,
	},
	evicted: {
		removed: absent,
	},
}

func (p phase) after(t trigger) phase {
	if next, ok := transitions[p][t]; ok {
		return next
	}
	return p
}

// wanted reports whether the agent has a session here that it expects events of.
func (p phase) wanted() bool {
	return p == waiting || p == running || p == stale || p == refused
}

// isSurvivor reports whether the discriminator is that of a session which waits to be adopted.
func (p phase) isSurvivor() bool { return p == found || p == foundAway }
