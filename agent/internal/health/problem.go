package health

// A Kind is a kind of problem. Its text is a label of the metrics, and promised for good.
type Kind string

// The kinds that make the agent unhealthy, since they keep it from doing its job. A session that
// is Down is none: to report that is the job.
const (
	Backend  Kind = "backend"
	Unserved Kind = "unserved" // a client has no session
	State    Kind = "state"    // runtime.json
	GNMI     Kind = "gnmi"
	FRR      Kind = "frr"
	Vtysh    Kind = "vtysh"
)

// The kinds that call for a look.
const (
	Load        Kind = "load"
	Reload      Kind = "reload"
	Journal     Kind = "journal"
	LAG         Kind = "lag"
	Owed        Kind = "owed" // a card has left the configuration with its sessions
	Certificate Kind = "certificate"
	Gateway     Kind = "gateway"
	Shadowed    Kind = "shadowed"
	Refused     Kind = "refused"
	Drained     Kind = "drained"
	Lossy       Kind = "lossy"
	Deleted     Kind = "deleted"
)

// Kinds are all of them, with the unhealthy ones first.
var Kinds = []Kind{
	Backend, Unserved, State, GNMI, FRR, Vtysh, Load, Reload, Journal, LAG, Owed, Certificate, Gateway, Shadowed,
	Refused, Drained, Lossy, Deleted,
}

// Unhealthy reports whether a problem of this kind fails the health check.
func (k Kind) Unhealthy() bool {
	switch k {
	case Backend, Unserved, State, GNMI, FRR, Vtysh:
		return true
	default:
		return false
	}
}

// Remedy says what to do about a problem of this kind, unless that knows better itself.
func (k Kind) Remedy() string {
	return map[Kind]string{
		Backend:  "See bfdctl show backends and the log. For a card, check its power, its link and its certificate.",
		Unserved: "Raise the limit that it names, or ask for fewer sessions. The agent keeps trying.",
		State:    "Mend runtime.json or move it away, and run bfdctl reload.",
		GNMI:     "Make room in the state directory, and run bfdctl reload.",
		FRR: "Check that FRR runs, and that --frr-zebra or --frr-dplane names its socket. " +
			"Until then its daemons get no new sessions, and hear of no failure.",
		Vtysh:       "Check that --frr-vty names bfdd.vty in FRR's directory, and mend any line that it names.",
		Load:        "Give sessions slower timers, or move some to another machine or card.",
		Reload:      "Mend the file, and run bfdctl reload. As it is, the agent may not start again.",
		Journal:     "Make room in the state directory, or check its disk. Sessions are not affected.",
		LAG:         "Check that the session's interface is a bond or a team.",
		Owed:        "Let the agent reach it once more, or stop bfd-agent linecard there. Its peers may still hear Up.",
		Certificate: "Renew it, and reload that end. The link lasts, but cannot be made again after that time.",
		Gateway:     "Check the link and its DHCP client, or its router advertisements.",
		Shadowed:    "Give the other program's route a higher metric, or remove it.",
		Refused:     "Check it against the host's addresses and routes. The agent keeps trying.",
		Drained:     "Run bfdctl undrain when the work is done.",
		Lossy:       "Check the link for errors and congestion. If the peer is only busy, give it slower timers.",
		Deleted:     "Nothing watches this path now, so check the link. bfdctl history has what happened.",
	}[k]
}

// A Problem is something that the operator should know of.
type Problem struct {
	Kind         Kind
	Text, Remedy string
}
