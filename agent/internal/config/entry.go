package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Role is who speaks first (RFC 5880 §6.1).
type Role uint8

// The roles.
const (
	Active Role = iota + 1
	Passive
)

// Settings fall through from a session to its profile, its interface and the defaults.
type Settings struct {
	TX, RX             time.Duration
	Multiplier, MinTTL uint8
	Role               Role
	Shutdown, MicroBFD Switch
	PadTo              uint16
	HostStack          Switch
	DSCP               DSCP
	// Independent asks for the C bit (RFC 5880 §4.1).
	Independent Switch
	Auth        *Auth // falls through as a whole
}

// Or returns s, with what it leaves unset taken from base.
func (s Settings) Or(base Settings) Settings {
	return Settings{
		TX:          cmp.Or(s.TX, base.TX),
		RX:          cmp.Or(s.RX, base.RX),
		Multiplier:  cmp.Or(s.Multiplier, base.Multiplier),
		MinTTL:      cmp.Or(s.MinTTL, base.MinTTL),
		Role:        cmp.Or(s.Role, base.Role),
		Shutdown:    cmp.Or(s.Shutdown, base.Shutdown),
		MicroBFD:    cmp.Or(s.MicroBFD, base.MicroBFD),
		PadTo:       cmp.Or(s.PadTo, base.PadTo),
		HostStack:   cmp.Or(s.HostStack, base.HostStack),
		DSCP:        cmp.Or(s.DSCP, base.DSCP),
		Auth:        cmp.Or(s.Auth, base.Auth),
		Independent: cmp.Or(s.Independent, base.Independent),
	}
}

// An Entry is the defaults, a profile, an interface or a session.
type Entry struct {
	Name string
	// Description is a session's, for people.
	Description string
	// Path is a session's. Of an interface's, only Local is used.
	Path hal.Path
	// DHCP says that the peer is the gateway of the session's interface. Until WithGateways has
	// found that, the peer is the unspecified address.
	DHCP bool
	// Port is an interface's: the card's port that it stands for.
	Port string
	// Profile is the name of a session's.
	Profile string
	Settings
	LocalDiscriminator, RemoteDiscriminator wire.Discriminator
	Unsolicited                             *Unsolicited

	line int // in the file; zero if made at run time
}

// Unsolicited lets peers on an interface start sessions (RFC 9468).
type Unsolicited struct {
	From []netip.Prefix
	Max  uint32
}

// Limit returns how many unsolicited sessions the interface may have.
func (u *Unsolicited) Limit() int { return int(cmp.Or(u.Max, 64)) }

// Kind tells interfaces, sessions and profiles apart.
type Kind uint8

// The kinds of entry that can be changed at run time.
const (
	Interface Kind = iota
	Session
	Profile

	// Kinds is how many there are.
	Kinds = iota
)

func (k Kind) String() string { return [...]string{"interface", "session", "profile"}[k] }

// limit returns how many entries of the kind there may be.
func (k Kind) limit() int { return [...]int{maxInterfaces, MaxSessions, maxProfiles}[k] }

var (
	interval = duration(MinInterval, MaxInterval)

	sharedFields = slices.Concat(fields[Entry]{
		newField("tx", "desired minimum transmit interval, such as 50ms", interval,
			func(e *Entry) *time.Duration { return &e.TX }),
		newField("rx", "required minimum receive interval, such as 50ms", interval,
			func(e *Entry) *time.Duration { return &e.RX }),
		newField("multiplier", "packets that the peer may miss", number[uint8](1, 255),
			func(e *Entry) *uint8 { return &e.Multiplier }),
		newField("role", "active or passive", keyword(Active, "active", "passive"),
			func(e *Entry) *Role { return &e.Role }),
		newField("shutdown", "hold in AdminDown", toggle(), func(e *Entry) *Switch { return &e.Shutdown }),
		newField("pad-to", "UDP payload size in bytes (RFC 9764)", number[uint16](wire.PacketLen, hal.MaxPadTo),
			func(e *Entry) *uint16 { return &e.PadTo }),
		newField("dscp", "DSCP of the packets: 0 to 63, or a name such as cs6", codePoint(),
			func(e *Entry) *DSCP { return &e.DSCP }),
		newField("host-stack", "send and receive through the host's IP stack and firewall", toggle(),
			func(e *Entry) *Switch { return &e.HostStack }),
		newField("control-plane-independent", "set the C bit while the session outlives the agent", toggle(),
			func(e *Entry) *Switch { return &e.Independent }),
	}, optionalFields(authFields, func(e *Entry) **Auth { return &e.Auth }))

	localField = newField("local", "source address", address(), func(e *Entry) *netip.Addr { return &e.Path.Local })
	microField = newField("micro-bfd", "one session on each member of the LAG (RFC 7130)", toggle(),
		func(e *Entry) *Switch { return &e.MicroBFD })
	minTTLField = newField("min-ttl", "lowest TTL accepted on a multihop session", number[uint8](1, 255),
		func(e *Entry) *uint8 { return &e.MinTTL })

	defaultsFields = slices.Concat(sharedFields, fields[Entry]{minTTLField})

	profileName   = label(64)
	profileFields = slices.Concat(
		fields[Entry]{newField("name", "", profileName, func(e *Entry) *string { return &e.Name })}, defaultsFields)

	interfaceFields = slices.Concat(
		fields[Entry]{newField("name", "", port(), func(e *Entry) *string { return &e.Name }), localField, microField},
		sharedFields,
		optionalFields(fields[Unsolicited]{
			newList("unsolicited-from", "prefixes whose hosts may start sessions (RFC 9468)", prefix(), 256,
				func(u *Unsolicited) *[]netip.Prefix { return &u.From }),
			newField("unsolicited-max", "most unsolicited sessions", number[uint32](1, 16384),
				func(u *Unsolicited) *uint32 { return &u.Max }),
		}, func(e *Entry) **Unsolicited { return &e.Unsolicited }))

	sessionFields = slices.Concat(fields[Entry]{
		newField("name", "name of the session", label(128), func(e *Entry) *string { return &e.Name }),
		newField("description", "what the session is for, in a line", label(256),
			func(e *Entry) *string { return &e.Description }),
		newField("peer", "the peer's address", address(), func(e *Entry) *netip.Addr { return &e.Path.Peer }).
			orWord(wordDHCP, func(e *Entry) *bool { return &e.DHCP }),
		localField,
		newField("interface", "interface, as NAME or CARD/NAME", port(),
			func(e *Entry) *string { return &e.Path.Interface }),
		newField("vrf", "VRF", device(), func(e *Entry) *string { return &e.Path.VRF }),
		newField("multihop", "the peer is beyond a router (RFC 5883)", boolean(),
			func(e *Entry) *bool { return &e.Path.Multihop }),
		minTTLField, microField,
		newField("profile", "profile to take settings from", profileName, func(e *Entry) *string { return &e.Profile }),
		newField("local-discriminator", "static local discriminator",
			number[wire.Discriminator](1, maxStaticDiscriminator),
			func(e *Entry) *wire.Discriminator { return &e.LocalDiscriminator }),
		newField("remote-discriminator", "static remote discriminator", number[wire.Discriminator](1, math.MaxUint32),
			func(e *Entry) *wire.Discriminator { return &e.RemoteDiscriminator }),
	}, sharedFields)
)

// optionalFields makes fields of a part that an Entry has only once one is set. The
// part is copied before a change, since copies of an Entry share it.
func optionalFields[P any](all fields[P], part func(*Entry) **P) (lifted fields[Entry]) {
	for _, f := range all {
		lifted = append(lifted, field[Entry]{
			Setting: f.Setting,
			parse: func(e *Entry, text string) error {
				changed := new(P)
				if old := *part(e); old != nil {
					*changed = *old
				}
				*part(e) = changed
				return f.parse(changed, text)
			},
			format: func(e *Entry) string {
				if *part(e) == nil {
					return ""
				}
				return f.format(*part(e))
			},
		})
	}
	return lifted
}

func (k Kind) fields() fields[Entry] {
	return [...]fields[Entry]{interfaceFields, sessionFields, profileFields}[k]
}

// Settings lists the keys of the kind, other than its name.
func (k Kind) Settings() (all []Setting) {
	for _, f := range k.fields()[1:] {
		all = append(all, f.Setting)
	}
	return all
}

// Reader returns a function that gives the text of one setting, which is empty
// if it is not set, or is a secret.
func (k Kind) Reader(key string) func(*Entry) string {
	f := k.fields().find(key)
	if f.Secret {
		return func(*Entry) string { return "" }
	}
	return f.format
}

// set parses values into e, in a fixed order.
func (e *Entry) set(kind Kind, values Values) error {
	for _, key := range slices.Sorted(maps.Keys(values)) {
		f := kind.fields().find(key)
		if f == nil {
			return unknownKey(key, kind.fields().keys())
		}
		if err := f.parse(e, values[key]); err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
	}
	return nil
}

// ParseSession makes a valid session of values, for a client that knows its peer.
func ParseSession(values Values) (*Entry, error) {
	e, err := ParseStatic(values)
	if err == nil && e.DHCP {
		return nil, errors.New("peer: only a static session can have the peer dhcp; give an address")
	}
	return e, err
}

// ParseStatic makes a valid static session of values.
func ParseStatic(values Values) (*Entry, error) {
	e := &Entry{}
	if err := e.set(Session, values); err != nil {
		return nil, err
	}
	return e, errors.Join(e.finish(Session)...)
}

// ParseProfile makes a valid profile of values.
func ParseProfile(values Values) (*Entry, error) {
	e := &Entry{}
	if err := e.set(Profile, values); err != nil {
		return nil, err
	}
	return e, errors.Join(e.finish(Profile)...)
}

// finish settles what depends on several keys, and returns all that is wrong.
func (e *Entry) finish(kind Kind) (errs []error) {
	check := func(bad bool, message string) {
		if bad {
			errs = append(errs, errors.New(message))
		}
	}
	if e.Auth != nil {
		if err := e.Auth.validate(); err != nil {
			errs = append(errs, fmt.Errorf("auth: %w", err))
		}
	}
	if kind != Session {
		e.Path.Local = e.Path.Local.WithZone("")
		check(e.Unsolicited != nil && len(e.Unsolicited.From) == 0, "unsolicited needs from, the prefixes to allow")
		return errs
	}
	p := &e.Path
	if e.DHCP {
		p.Peer = noGateway(p.Local.Is6())
	}
	if !p.Peer.IsValid() {
		return append(errs, errors.New("a session needs a peer"))
	}
	for _, addr := range []*netip.Addr{&p.Peer, &p.Local} {
		if err := takeZone(addr, &p.Interface); err != nil {
			errs = append(errs, err)
		}
	}
	if p.VRF == "default" {
		p.VRF = ""
	}
	if p.Local.IsValid() && p.Local.Is4() != p.Peer.Is4() {
		check(true, fmt.Sprintf("peer %v and local %v are of different address families", p.Peer, p.Local))
	}
	linkLocal := p.Peer.Is6() && p.Peer.IsLinkLocalUnicast() || p.Local.Is6() && p.Local.IsLinkLocalUnicast()
	check(p.Local == p.Peer, "peer and local are the same address")
	check(linkLocal && p.Multihop, "a link-local address cannot be multihop")
	check(linkLocal && !p.Multihop && p.Interface == "", "a link-local address needs an interface")
	check(p.Multihop && p.Interface != "" && !linkLocal,
		"a multihop session follows the routes and takes no interface; use local or vrf")
	check(e.MinTTL != 0 && !p.Multihop, "min-ttl needs multihop; a single-hop session always needs TTL 255")
	check(e.MicroBFD == On && (p.Interface == "" || CardOf(p.Interface) != ""),
		"micro-bfd needs the interface of a LAG on this host, whose members may stand for ports")
	check(e.MicroBFD == On && (e.LocalDiscriminator != 0 || e.RemoteDiscriminator != 0),
		"micro-bfd takes no static discriminators, since each member has its own")
	check(e.DHCP && (p.Interface == "" || CardOf(p.Interface) != ""),
		"peer: dhcp needs the interface of this host whose default route has the gateway")
	check(e.RemoteDiscriminator != 0 && e.LocalDiscriminator == 0, "remote-discriminator needs local-discriminator")
	if e.Name == "" {
		e.Name = PathName(*p)
	}
	return errs
}

// takeZone moves the zone of fe80::1%eth0 into the interface.
func takeZone(addr *netip.Addr, iface *string) error {
	zone := addr.Zone()
	if zone == "" {
		return nil
	}
	*addr = addr.WithZone("")
	name, err := port().parse(zone)
	if err == nil && *iface != "" && *iface != name {
		err = fmt.Errorf("the zone of %v is %s, but the interface is %s", *addr, name, *iface)
	}
	*iface = cmp.Or(*iface, name)
	return err
}
