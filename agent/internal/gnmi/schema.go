package gnmi

import (
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

const (
	openconfigModule = "openconfig-bfd"
	agentModule      = "bfd-agent"
)

// A step is one element of a schema path.
type step struct {
	name, module string
	key          string // of a list
	level        int    // which of a record's keys that is
}

// A class says what kind of data a leaf is, and so how it is kept current.
type class uint8

const (
	listKey     class = iota
	configured        // writable
	applied           // state that mirrors configuration
	operational       // state that changes with the manager's events
	polled            // state that has to be read to see a change
	counter           // changes all the time
)

// A leaf is one leaf or leaf-list of the served models.
type leaf struct {
	table *table
	steps []step // from the root
	class class
	get   func(*record) value
	// binding is the setting that a configured leaf writes.
	binding *binding
	// tail is the encoded path below the table's.
	tail []byte
}

// A table is a list, or the one container outside any list. Its rows are records.
type table struct {
	order  int // in a document
	steps  []step
	leaves []*leaf // in a document's order, so each container's are together
	kind   config.Kind
}

// parseSteps extends a path with one such as "a/bfd-agent:b[key]".
func parseSteps(parent []step, path string) []step {
	steps := slices.Clone(parent)
	module := openconfigModule
	level := 0
	for _, s := range parent {
		module = s.module
		if s.key != "" {
			level++
		}
	}
	for name := range strings.SplitSeq(path, "/") {
		if qualifier, rest, ok := strings.Cut(name, ":"); ok {
			module = qualifier
			name = rest
		}
		name, key, _ := strings.Cut(strings.TrimSuffix(name, "]"), "[")
		steps = append(steps, step{name, module, key, level})
		if key != "" {
			level++
		}
	}
	return steps
}

func (t *table) add(path string, c class, get func(*record) value) *leaf {
	l := &leaf{table: t, steps: parseSteps(t.steps, path), class: c, get: get}
	l.tail = appendElems(nil, l.steps[len(t.steps):], [2]string{})
	t.leaves = append(t.leaves, l)
	return l
}

// key returns a record's own key.
func (t *table) key(r *record) value { return text(r.keys[t.steps[len(t.steps)-1].level]) }

// A schema is every table that is served. It never changes.
type schema struct {
	agent, backends, drops, interfaces, members, peers, profiles, sessions *table

	tables []*table
	leaves []*leaf
}

func (s *schema) newTable(parent []step, path string) *table {
	t := &table{order: len(s.tables), steps: parseSteps(parent, path)}
	if key := t.steps[len(t.steps)-1].key; key != "" {
		t.add(key, listKey, t.key)
	}
	s.tables = append(s.tables, t)
	return t
}

func newSchema() *schema {
	s := &schema{}
	s.agent = s.newTable(nil, "bfd/bfd-agent:agent")
	s.backends = s.newTable(nil, "bfd/bfd-agent:backends/backend[name]")
	s.drops = s.newTable(nil, "bfd/bfd-agent:drops/drop[reason]")
	s.profiles = s.newTable(nil, "bfd/bfd-agent:profiles/profile[name]")
	s.sessions = s.newTable(nil, "bfd/bfd-agent:sessions/session[name]")
	s.interfaces = s.newTable(nil, "bfd/interfaces/interface[id]")
	s.members = s.newTable(s.interfaces.steps, "micro-bfd-sessions/micro-bfd-session[member-interface]")
	s.peers = s.newTable(s.interfaces.steps, "peers/peer[local-discriminator]")
	s.addAgentLeaves()
	s.addSettingLeaves()
	s.addMemberLeaves()
	s.addPeerLeaves()
	for _, t := range s.tables {
		s.leaves = append(s.leaves, t.leaves...)
	}
	return s
}
