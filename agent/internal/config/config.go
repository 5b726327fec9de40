// Package config declares and validates every setting, once, for the file,
// bfdctl and gNMI alike.
//
// A setting is a field: a key, and a pair of functions between its text and its
// value. The file is read through them, and so is the Layer of changes made at
// run time. To finish an entry, route, rule or hook is to fill in what depends on
// several of its keys, and to check it as a whole. A Config never changes once it
// is returned, so any goroutine may read it.
package config

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Limits.
const (
	MaxSessions            = 1 << 17
	maxStaticDiscriminator = 8191
	MinInterval            = time.Millisecond
	MaxInterval            = time.Minute
	maxInterfaces          = 1 << 16
	maxProfiles            = 4096
	maxRoutes              = 1 << 18
	maxRules               = 4096
	maxHooks               = 64
	maxCards               = 256
	maxUsers               = 256
	maxKeys                = 16
	maxNextHops            = 64
)

// A Config is a valid configuration.
type Config struct {
	File           string
	Defaults       Entry
	Discriminators Range
	// OrphanTimeout is how long offloaded sessions go on without an agent.
	OrphanTimeout time.Duration
	// ClientGrace is how long a dynamic session waits for its client to return.
	ClientGrace time.Duration
	// JournalSize is in bytes.
	JournalSize int64

	Profiles   []*Entry
	Interfaces []*Entry
	Matches    []*Entry // the interfaces with match
	Sessions   []*Entry
	Routes     []*Route
	Rules      []*Rule
	Hooks      []*Hook
	Cards      []*Card
	Access     Access
	// FRR is nil unless the agent answers FRR's shell.
	FRR *FRR

	// Warnings say what is valid but probably not meant, each after its file and line.
	Warnings []string
	// fileWarnings are those of them that no change at run time affects.
	fileWarnings []string

	profiles, interfaces, sessions map[string]*Entry
	frrProfiles                    map[string]*Entry
	restingPeers                   map[netip.Addr][]*Entry
	devices                        map[string]*Entry             // the file's interfaces, by their ports
	aliased                        map[string]*Entry             // see WithRealNames
	nextHops                       map[string]hal.NextHop        // by session
	shutdowns                      map[netip.Addr][]PathShutdown // by peer
	drains                         map[netip.Addr][]Place        // by peer

	// base is the file's configuration and layer what lies over it, if anything does.
	base  *Config
	layer Layer
	// lines has where the file sets a key of the top level, or of a mapping there, as "gnmi.key".
	lines map[string]int
}

func newConfig(file string) *Config {
	return &Config{
		File: file, Discriminators: Range{Min: maxStaticDiscriminator + 1}.finished(),
		OrphanTimeout: time.Minute, ClientGrace: 30 * time.Second, JournalSize: 16 * mebibyte,
	}
}

// IsEmpty reports whether the file has no settings at all.
func (c *Config) IsEmpty() bool { return len(c.lines) == 0 }

// Entry returns the interface, session or profile of that name, or nil.
func (c *Config) Entry(kind Kind, name string) *Entry { return c.index(kind)[name] }

// DescriptionOf returns that of the static session of a name, or "".
func (c *Config) DescriptionOf(session string) string {
	if e := c.sessions[session]; e != nil {
		return e.Description
	}
	return ""
}

func (c *Config) index(kind Kind) map[string]*Entry {
	return [...]map[string]*Entry{c.interfaces, c.sessions, c.profiles}[kind]
}

func (c *Config) entries(kind Kind) []*Entry {
	return [...][]*Entry{c.Interfaces, c.Sessions, c.Profiles}[kind]
}

// Effective returns a session's settings, with all that it inherits on the interface that it names.
func (c *Config) Effective(session *Entry) Settings {
	return session.Or(c.Profile(session.Profile)).Or(c.Inherited(session.Path.Interface))
}

// Inherited returns what a session on an interface gets unless it or its profile says otherwise.
func (c *Config) Inherited(iface string) Settings {
	builtIn := Settings{
		TX: 200 * time.Millisecond, RX: 200 * time.Millisecond, Multiplier: 3, Role: Active, DSCP: SetDSCP(hal.DSCP{}),
	}
	return c.stated(iface).Or(builtIn)
}

// stated is the part of Inherited that is not built in.
func (c *Config) stated(iface string) Settings {
	if e := c.OfInterface(iface); e != nil {
		return e.Or(c.Defaults.Settings)
	}
	return c.Defaults.Settings
}

// Micro reports whether a static session runs on each member of a LAG.
func (c *Config) Micro(session *Entry) bool {
	return c.Effective(session).MicroBFD == On
}

// A Target is the session that a route, rule or hook follows.
type Target struct {
	// Session names a static session. If it is empty, Request asks for one.
	Session  string
	Request  Entry
	HoldDown time.Duration

	given fieldSet // the keys of the route, rule or hook that are in the file
}

// Tracked reports whether there is a session to follow.
func (t *Target) Tracked() bool { return t.Request.Path.Peer.IsValid() }

// An AdminDownPolicy says what becomes of a route or rule while its session is
// AdminDown at either end, and so tells nothing about the path.
type AdminDownPolicy uint8

// The policies. Zero is unset, and no valid route or rule has it.
const (
	Probe    AdminDownPolicy = iota + 1 // it stays while its next hop answers ARP or ND
	Keep                                // it stays
	Withdraw                            // it goes
)

// A StopPolicy says what becomes of a route or rule when the agent stops for good. Unset, it is removed.
type StopPolicy uint8

// The policies.
const (
	RemoveAtStop StopPolicy = iota + 1
	KeepAtStop
)

// A Rule is a policy routing rule.
type Rule struct {
	Priority       uint32
	From, To       netip.Prefix
	Input, Output  string
	Mark, MarkMask uint32
	Table          uint32
	OnAdminDown    AdminDownPolicy
	OnStop         StopPolicy
	Target
	line int
}

// String words the rule as ip rule does.
func (r *Rule) String() string {
	return fmt.Sprint(r.Priority) + word("from", r.From) + word("to", r.To) + word("iif", r.Input) +
		word("oif", r.Output) + word("fwmark", r.Mark) + word("table", r.Table)
}

// IPv6 tells the rule's family: that of its prefixes, or else of its session.
func (r *Rule) IPv6() bool {
	if r.From.IsValid() || r.To.IsValid() {
		return r.From.Addr().Is6() || r.To.Addr().Is6()
	}
	return r.Request.Path.Peer.Is6()
}

// A Hook is a command to run on state changes: those of its Target if that is
// Tracked, or else of every session.
type Hook struct {
	Command []string
	On      []wire.State // empty for all
	Timeout time.Duration
	Target
	line int
}

// Access says who may use gNMI over TCP.
type Access struct {
	Certificate, Key, ClientCA string
	Anonymous                  Permission // zero to leave it to the listener's address
	Users                      []*User
}

// A User is known by a password, by a client certificate of that common name, or both.
type User struct {
	Name         string
	PasswordHash wire.Secret
	Permission   Permission
	line         int
}

// Permission is what a gNMI client may do.
type Permission uint8

// Each permission includes those before it.
const (
	NoAccess Permission = iota + 1
	ReadOnly
	ReadWrite
)
