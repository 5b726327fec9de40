package config

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A Source is where a setting was made.
type Source string

// The sources.
const (
	BuiltIn     Source = "built-in"
	FromFile    Source = "file"
	FromRunTime Source = "run-time"
	FromFRR     Source = "frr"
)

// An Origin says where a setting in force came from.
type Origin struct {
	Source Source
	Line   int // in the file, of the entry that has the setting
	// InheritedFrom is such as "profile fast", and empty for an entry's own setting.
	InheritedFrom string
}

// An InForce is one setting as it applies.
type InForce struct {
	Key, Value string
	Hidden     bool // it is or may be a secret, so Value is empty
	Origin
}

// A Description is the settings in force of one part of the configuration.
type Description struct {
	Section, Name string
	Settings      []InForce
}

func (d *Description) add(s Setting, value string, origin Origin) {
	switch {
	case value == "", s.Key == "name", s.Key == KeySecretHex:
	case s.Secret:
		d.Settings = append(d.Settings, InForce{Key: s.Key, Hidden: true, Origin: origin})
	default:
		d.Settings = append(d.Settings, InForce{Key: s.Key, Value: value, Origin: origin})
	}
}

// Describe yields every part of the configuration, without secrets. FoundOn has the
// interfaces that sessions turned out to be on, by their names.
func (c *Config) Describe(foundOn map[string]string) iter.Seq[Description] {
	frr := cmp.Or(c.FRR, &FRR{})
	return func(yield func(Description) bool) {
		parts := []iter.Seq[Description]{
			slices.Values(c.describeTop()),
			describeEach(c.Profiles, func(e *Entry) Description { return c.describeEntry(Profile, e, "") }),
			describeEach(c.Interfaces, c.describeInterface),
			describeEach(c.Matches, func(e *Entry) Description { return c.describeEntry(Interface, e, "") }),
			describeEach(c.Sessions, func(e *Entry) Description {
				return c.describeEntry(Session, e, cmp.Or(e.Path.Interface, foundOn[e.Name]))
			}),
			describeFRR("frr-profiles", Profile, frr.Profiles),
			describeFRR("frr-peers", Session, frr.Peers),
			describeEach(c.Shutdowns(), describeShutdown),
			describeEach(c.Drains(), describeDrain),
			describeEach(c.Routes, func(r *Route) Description {
				return describeFollower("routes", r.PrefixText(), r, routeFields, &r.Target, r.line)
			}),
			describeEach(c.Rules, func(r *Rule) Description {
				return describeFollower("rules", fmt.Sprint(r.Priority), r, ruleFields, &r.Target, r.line)
			}),
			describeEach(c.Hooks, describeHook),
			describeEach(c.Cards, func(card *Card) Description {
				return describePlain("cards", card.Name, card, cardFields, card.line)
			}),
			describeEach(c.Access.Users, func(u *User) Description {
				return describePlain("users", u.Name, u, userFields, u.line)
			}),
		}
		for _, part := range parts {
			for d := range part {
				if !yield(d) {
					return
				}
			}
		}
	}
}

func describeEach[T any](all []T, describe func(T) Description) iter.Seq[Description] {
	return func(yield func(Description) bool) {
		for _, item := range all {
			if !yield(describe(item)) {
				return
			}
		}
	}
}

// topLines returns the lines for Config.lines.
func topLines(root *yaml.Node) map[string]int {
	lines := map[string]int{}
	var scratch reader // the problems are found again when the file is read
	for _, top := range scratch.Pairs(root) {
		lines[top.Key] = top.Line
		for _, inner := range scratch.Pairs(top.Value) {
			lines[top.Key+"."+inner.Key] = inner.Line
		}
	}
	return lines
}

func (c *Config) topOrigin(key string) Origin {
	if line := c.lines[key]; line != 0 {
		return Origin{Source: FromFile, Line: line}
	}
	return Origin{Source: BuiltIn}
}

func (c *Config) describeTop() []Description {
	agent := Description{Section: "agent"}
	for _, f := range topFields {
		agent.add(f.Setting, cmp.Or(f.format(c), "0s"), c.topOrigin(f.Key))
	}
	discriminators := Description{Section: "dynamic-discriminators"}
	for _, f := range rangeFields {
		value := f.format(&c.Discriminators)
		if f.Key == "max" && c.Discriminators.Grows {
			value += ", and more once those are in use"
		}
		discriminators.add(f.Setting, value, c.topOrigin("dynamic-discriminators."+f.Key))
	}
	gnmi := Description{Section: "gnmi"}
	for _, f := range accessFields {
		gnmi.add(f.Setting, f.format(&c.Access), c.topOrigin("gnmi."+f.Key))
	}
	defaults := Description{Section: "defaults"}
	levels := c.lastLevels()
	levels[0].origin.InheritedFrom = ""
	defaults.addFromLevels(defaultsFields, levels)
	return []Description{agent, discriminators, gnmi, defaults}
}

// A level is one of the entries through which a setting falls.
type level struct {
	entry   *Entry
	origin  Origin
	changes Values // that were made at run time, and are applied
}

func (c *Config) level(kind Kind, e *Entry) level {
	l := level{entry: e, origin: Origin{Source: FromFile, Line: e.line, InheritedFrom: kind.String() + " " + e.Name}}
	if e.line == 0 {
		l.origin.Source = FromRunTime
	}
	if c.base != nil && c.base.Entry(kind, e.Name) != e {
		l.changes = c.layer.of(kind)[e.Name]
	}
	return l
}

// lastLevels are the file's defaults, and those that are built in.
func (c *Config) lastLevels() []level {
	return []level{
		{entry: &c.Defaults, origin: Origin{Source: FromFile, Line: c.lines["defaults"], InheritedFrom: "defaults"}},
		{entry: &Entry{Settings: new(Config).Inherited("")}, origin: Origin{Source: BuiltIn}},
	}
}

func (c *Config) describeInterface(e *Entry) Description {
	d := c.describeEntry(Interface, e, "")
	d.add(Setting{Key: "port", Type: Text}, e.Port, Origin{Source: FromFile, Line: e.line})
	return d
}

// describeEntry has all that a session inherits. Of a profile or an interface it has only
// their own settings, since what lies behind them depends on the session.
func (c *Config) describeEntry(kind Kind, e *Entry, iface string) Description {
	levels := []level{c.level(kind, e)}
	levels[0].origin.InheritedFrom = ""
	if kind == Session {
		if profile := c.frrProfiles[e.Profile]; profile != nil {
			origin := Origin{Source: FromFRR, InheritedFrom: "profile " + e.Profile}
			levels = append(levels, level{entry: profile, origin: origin})
		}
		if profile := c.profiles[e.Profile]; profile != nil {
			levels = append(levels, c.level(Profile, profile))
		}
		if port := c.OfInterface(iface); port != nil {
			levels = append(levels, c.level(Interface, port))
		}
		levels = append(levels, c.lastLevels()...)
	}
	applies := func(f field[Entry]) bool {
		switch {
		case kind != Session:
			return true
		case f.Key == "min-ttl":
			return e.Path.Multihop
		case f.Key == "local" && !e.Path.Local.IsValid():
			port := c.OfInterface(iface)
			return port != nil && port.Path.Local.BitLen() == e.Path.Peer.BitLen()
		}
		return true
	}
	d := Description{Section: kind.String() + "s", Name: e.Name}
	d.addFromLevels(slices.DeleteFunc(slices.Clone(kind.fields()), func(f field[Entry]) bool { return !applies(f) }),
		levels)
	return d
}

// addFromLevels takes each setting from the first level that has it.
func (d *Description) addFromLevels(all fields[Entry], levels []level) {
	for _, f := range all {
		i := slices.IndexFunc(levels, func(l level) bool {
			if strings.HasPrefix(f.Key, "auth-") {
				return l.entry.Auth != nil // which falls through as a whole
			}
			return f.format(l.entry) != ""
		})
		if i < 0 {
			continue
		}
		origin := levels[i].origin
		if _, changed := levels[i].changes[storedKey(f.Key)]; changed {
			origin.Source = FromRunTime
			origin.Line = 0
		}
		d.add(f.Setting, f.format(levels[i].entry), origin)
	}
}

func describeShutdown(s PathShutdown) Description {
	d := Description{Section: "shutdowns", Name: PathName(s.Path())}
	d.add(Setting{Key: "shutdown"}, strconv.FormatBool(s.Shutdown), Origin{Source: FromRunTime})
	return d
}

// describePlain is for what only the file sets, and has no defaults.
func describePlain[T any](section, name string, t *T, all fields[T], line int) Description {
	d := Description{Section: section, Name: name}
	for _, f := range all {
		d.add(f.Setting, f.format(t), Origin{Source: FromFile, Line: line})
	}
	return d
}

// A fieldSet has a bit for each field of a list, by its index.
type fieldSet uint32

// givenFields returns the fields that a mapping sets.
func givenFields[T any](n *yaml.Node, all fields[T]) (given fieldSet) {
	var scratch reader // the problems are found again when the mapping is read
	for _, p := range scratch.Pairs(n) {
		if i := slices.IndexFunc(all, func(f field[T]) bool { return f.Key == p.Key }); i >= 0 {
			given |= 1 << i
		}
	}
	return given
}

// describeFollower is for a route, a rule or a hook.
func describeFollower[T any](section, name string, t *T, all fields[T], target *Target, line int) Description {
	d := Description{Section: section, Name: name}
	for i, f := range all {
		origin := Origin{Source: BuiltIn}
		ofPath := f.Key == "via" || sessionFields.find(f.Key) != nil
		switch {
		case target.given&(1<<i) != 0, ofPath && target.Session == "":
			origin = Origin{Source: FromFile, Line: line}
		case ofPath:
			continue // the session has it, which may have been changed at run time
		}
		d.add(f.Setting, f.format(t), origin)
	}
	return d
}

// describeHook hides the command's arguments, which may hold a token.
func describeHook(h *Hook) Description {
	d := describeFollower("hooks", h.Command[0], h, hookFields, &h.Target, h.line)
	d.add(Setting{Key: "arguments", Secret: true}, strings.Join(h.Command[1:], " "),
		Origin{Source: FromFile, Line: h.line})
	return d
}
