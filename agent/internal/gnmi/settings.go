package gnmi

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// A binding ties a writable leaf to a setting of package config, which does all
// the validating.
type binding struct {
	config.Setting
	inverted bool // "enabled" for "shutdown"
}

// echoesKey is the binding of a leaf that only repeats its entry's key.
var echoesKey = binding{Setting: config.Setting{Key: "name"}}

// leafNames has the leaves that OpenConfig names otherwise than the file does.
var leafNames = map[string]string{
	"peer": "remote-address", "local": "local-address", "shutdown": "enabled", "micro-bfd": "enable-per-member-link",
	"tx": "desired-minimum-tx-interval", "rx": "required-minimum-receive", "multiplier": "detection-multiplier",
}

func (s *schema) addSettingLeaves() {
	s.interfaces.kind = config.Interface
	s.sessions.kind = config.Session
	s.profiles.kind = config.Profile
	for _, t := range []*table{s.interfaces, s.sessions, s.profiles} {
		keyName := t.steps[len(t.steps)-1].key
		configuredKey := func(r *record) value { return when(r.entry != nil, t.key(r)) }

		t.add("config/"+keyName, configured, configuredKey).binding = &echoesKey
		for _, setting := range t.kind.Settings() {
			b := &binding{Setting: setting, inverted: setting.Key == "shutdown"}
			read := t.kind.Reader(setting.Key)
			t.add("config/"+b.leafName(), configured, func(r *record) value {
				if r.entry == nil {
					return value{}
				}
				return b.value(read(r.entry))
			}).binding = b
		}
		t.add("state/"+keyName, applied, t.key)
		for _, setting := range t.kind.Settings() {
			b := &binding{Setting: setting, inverted: setting.Key == "shutdown"}
			read := t.kind.Reader(setting.Key)
			if !b.Secret {
				t.add("state/"+b.leafName(), applied, func(r *record) value {
					if b.Type == config.Boolean && t != s.profiles { // which inherits nothing
						return b.value(cmp.Or(read(&r.effective), "false"))
					}
					return b.value(read(&r.effective))
				})
			}
		}
	}
	t := s.interfaces
	t.add("interface-ref/config/interface", configured, func(r *record) value {
		return when(r.entry != nil, t.key(r))
	}).binding = &echoesKey
	t.add("interface-ref/state/interface", applied, func(r *record) value {
		return when(r.keys[0] != withoutInterface, t.key(r))
	})
}

func (b *binding) leafName() string {
	if name, ok := leafNames[b.Key]; ok {
		return name
	}
	return agentModule + ":" + b.Key
}

// value turns a setting's text, which is valid or empty, into a leaf's value.
func (b *binding) value(setting string) value {
	switch {
	case setting == "":
		return value{}
	case b.Type == config.Number:
		n, _ := strconv.ParseUint(setting, 10, 32)
		return uint32Value(uint32(n))
	case b.Type == config.Duration:
		d, _ := time.ParseDuration(setting)
		return microseconds(d)
	case b.Type == config.Boolean:
		return flag(setting == "true" != b.inverted)
	case b.Type == config.Keyword:
		return text(enumeration(setting))
	case b.Type == config.List:
		return list(listKind, strings.Split(setting, ","))
	}
	return text(setting)
}

// setting is the reverse of value. It reports whether v is of the leaf's type.
func (b *binding) setting(v value) (setting string, ok bool) {
	switch b.Type {
	case config.Number, config.Duration:
		setting = strconv.FormatUint(v.number, 10)
		if b.Type == config.Duration {
			setting += "us"
		}
		return setting, v.kind == uint64Kind
	case config.Boolean:
		return strconv.FormatBool(v.number != 0 != b.inverted), v.kind == boolKind
	case config.Keyword:
		return strings.ReplaceAll(v.text, "_", "-"), v.kind == textKind
	case config.List:
		return strings.ReplaceAll(v.text, "\n", ","), v.kind == listKind || v.kind == textKind
	default:
		return v.text, v.kind == textKind
	}
}

func (b *binding) typeName() string {
	return map[config.Type]string{
		config.Text: "a string", config.Number: "an unsigned number", config.Duration: "a number of microseconds",
		config.Boolean: "true or false", config.Keyword: "the name of an enumeration", config.List: "a list of strings",
	}[b.Type]
}
