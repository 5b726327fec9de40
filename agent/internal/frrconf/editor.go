package frrconf

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

const (
	// maxGroups is how many profiles, key chains and peers' addresses there may be together,
	// and maxMembers how many peers one address may have, or keys one chain.
	maxGroups  = config.MaxSessions
	maxMembers = 4096
)

// A mode is how deep an Editor is within the bfd block or a key chain.
type mode uint8

const (
	outside mode = iota
	inSection
	inBlock
	inRefusedBlock
)

// topLevel has the first words of FRR's commands that end a section.
var topLevel = strings.Fields(`access-list affinity-map agentx allow-external-route-update banner bgp debug domainname
	enable end evpn fpm frr hostname interface ip ipv6 l2vpn line log mac mgmt mpls nexthop-group password pbr-map
	pseudowire route-map router rpki segment-routing service username vni vrf zebra`)

// An Editor follows commands through FRR's modes. As there, a command belongs to the innermost mode
// that has it. Its changes lie over Base until Commit.
type Editor struct {
	// Base may be replaced at any time, by what another Editor has committed.
	Base *Document
	// FromFile says that the lines come from a file, and go on whatever the answer. vtysh stays out of a
	// block whose first line fails, and would take that block's exit for the end of the section.
	FromFile bool
	// tolerant lets through what only bfdd cannot run.
	tolerant bool

	mode  mode
	chain string // of the section, which is the bfd block if this is empty
	open  blockID
	lines int

	changes map[groupID][]*block // empty for a group that is deleted
}

// Parse reads a whole file, and returns what is wrong in it too. Those lines are left out.
func Parse(text string) (d *Document, problems []error) {
	e := &Editor{Base: &Document{}, FromFile: true}
	for line := range strings.Lines(text) {
		warning, err := e.Do(Split(line))
		if err = errors.Join(warning, err); err != nil {
			problems = append(problems, fmt.Errorf("line %d: %w", e.lines, err))
		}
	}
	return e.Commit(), problems
}

// Changed reports whether there is something to commit.
func (e *Editor) Changed() bool { return len(e.changes) > 0 }

// InNewBlock reports whether the Editor is within a block that Base lacks. A later line may yet
// ask for authentication, or complete a key.
func (e *Editor) InNewBlock() bool {
	return e.mode == inBlock && indexOf(e.Base.groups[e.open.group], e.open) < 0
}

// IsOutside reports whether the Editor is in none of the modes that it knows.
func (e *Editor) IsOutside() bool { return e.mode == outside }

// Commit returns Base with the changes, and makes that the Base.
func (e *Editor) Commit() *Document {
	d := &Document{groups: map[groupID][]*block{}, lastNumber: e.Base.lastNumber + e.lines}
	maps.Copy(d.groups, e.Base.groups)
	maps.Copy(d.groups, e.changes)
	maps.DeleteFunc(d.groups, func(_ groupID, members []*block) bool { return len(members) == 0 })
	e.Base = d
	e.changes = nil
	e.lines = 0
	return d
}

// Do follows one command. Those of FRR's that are not about BFD do nothing. Neither a warning
// nor an error repeats a secret.
func (e *Editor) Do(line Words) (warning, err error) {
	e.lines++
	w, negated := line.negation()
	if len(w) == 0 {
		return nil, nil
	}
	if e.mode == inBlock && w[0] != "key" { // which is not short for key-string
		s, args, found := findSetting(e.open.group.kind, w, negated)
		if found {
			return e.set(s, args, negated)
		}
	}
	chain, isChain := w.After("key chain")
	switch {
	case w.Are("exit"), w.Are("quit"):
		e.exit()
	case w.Are("bfd"):
		e.enterSection("", negated)
	case isChain && len(chain) == 1:
		e.enterSection(chain[0], negated)
	case e.mode == outside && !e.FromFile && belongsInSection(w):
		return nil, errors.New("no bfd block or key chain is open; if the agent has restarted, enter it again")
	case w.Are("end"), slices.Contains(topLevel, strings.ToLower(w[0])), e.mode == outside:
		e.mode = outside
	default:
		return e.doInSection(w, negated)
	}
	return nil, nil
}

// belongsInSection leaves out the shortest words, which other commands begin with too.
func belongsInSection(w Words) bool {
	_, _, ofPeer := findSetting(singleHopPeer, w, false)
	_, _, ofKey := findSetting(key, w, false)
	return len(w[0]) >= len("key-") && (ofPeer || ofKey || w.Begin("peer"))
}

func (e *Editor) doInSection(w Words, negated bool) (warning, err error) {
	var b *block
	switch {
	case e.chain != "" && w.Begin("key"):
		b, err = parseKey(e.chain, w[1:])
	case e.chain != "":
		e.mode = outside // such a command is for every daemon, or else has no bearing on BFD
		return nil, nil
	case w.Begin("peer"):
		b, err = parsePeer(w[1:])
	case w.Begin("profile") && (e.mode != inRefusedBlock || e.open.group.kind == profile):
		b, err = parseProfile(w[1:])
	case e.mode == inRefusedBlock:
		return nil, errors.New("its peer or profile was refused")
	case negated && (isEcho(w) || w.Begin("sbfd")):
		return nil, nil
	case isEcho(w):
		return nil, errEcho
	case w.Begin("sbfd"):
		return nil, errSeamless
	default:
		return nil, fmt.Errorf("the agent has no command %.40q here", w[0])
	}

	e.mode = inSection
	switch {
	case negated && errors.Is(err, errSeamless):
		return nil, nil
	case negated && err == nil:
		e.remove(b.id())
		return nil, nil
	case err == nil:
		err = e.enter(b)
	}
	if err == nil || negated || !e.FromFile {
		return nil, err
	}
	e.mode = inRefusedBlock
	e.open = blockID{group: groupID{kind: singleHopPeer}}
	if !w.Begin("peer") {
		e.open.group.kind = profile
	}
	return err, nil
}

func (e *Editor) exit() {
	if e.mode == inBlock || e.mode == inRefusedBlock {
		e.mode = inSection
	} else {
		e.mode = outside
	}
}

// enterSection enters the bfd block or a key chain, or removes it.
func (e *Editor) enterSection(chain string, remove bool) {
	e.chain = chain
	e.mode = inSection
	if !remove {
		return
	}
	e.mode = outside
	if chain != "" {
		e.put(groupID{kind: key, name: chain}, nil)
		return
	}
	e.removeAll(profile, singleHopPeer, multihopPeer)
}

// Clear removes everything, so that the lines which follow are the whole configuration.
func (e *Editor) Clear() { e.removeAll(profile, singleHopPeer, multihopPeer, key) }

func (e *Editor) removeAll(kinds ...kind) {
	for _, groups := range []map[groupID][]*block{e.Base.groups, e.changes} {
		for id := range groups {
			if slices.Contains(kinds, id.kind) {
				e.put(id, nil)
			}
		}
	}
}

// enter opens a block, which it makes unless there is one like it.
func (e *Editor) enter(b *block) error {
	id := b.id()
	members := e.members(id.group)
	anyInterface := slices.ContainsFunc(members, func(m *block) bool { return m.id().member == "" })
	switch exists := indexOf(members, id) >= 0; {
	case exists && b.head["local"] == "":
	case exists:
		e.change(id, func(old *block) { old.head = b.head })
	case b.kind == multihopPeer && id.member == "" && !e.tolerant:
		return errors.New("local-address is required when using multihop")
	case b.kind == singleHopPeer && len(members) > 0 && (anyInterface || id.member == ""):
		return errors.New("a peer cannot be there both with and without an interface")
	case len(members) == maxMembers || len(members) == 0 && len(e.Base.groups)+len(e.changes) >= maxGroups:
		return fmt.Errorf("the limit is %d peers, profiles and key chains, and %d of one address or chain",
			maxGroups, maxMembers)
	default:
		b.lines = map[string]string{}
		b.number = e.Base.lastNumber + e.lines
		e.put(id.group, append(slices.Clone(members), b))
	}
	e.mode = inBlock
	e.open = id
	return nil
}

// set applies a setting to the open block. Authentication that cannot be had is kept all the same,
// so that the block does not run without it.
func (e *Editor) set(s setting, args Words, negated bool) (warning, err error) {
	var value string
	if !negated {
		value, err = s.parse(e.open.group.kind, args)
	}
	isAuth := strings.HasPrefix(s.keywords, otherAuth)
	if err != nil && !isAuth {
		return nil, err
	}
	if err != nil {
		s.keywords = otherAuth
		value = ""
	}
	b := e.change(e.open, func(b *block) {
		b.lines[s.keywords] = value
		if negated {
			delete(b.lines, s.keywords)
		}
	})
	switch {
	case b == nil:
		return nil, errors.New("another client has deleted this block")
	case !isAuth || negated:
		return nil, nil
	}
	keys := e.members(groupID{kind: key, name: b.lines[keyChain]})
	_, err = b.auth(keys, &clock{now: time.Now()})
	if errors.Is(err, errNoKey) {
		return err, nil // which a later line can mend
	}
	return nil, err
}

func (e *Editor) members(id groupID) []*block {
	if members, changed := e.changes[id]; changed {
		return members
	}
	return e.Base.groups[id]
}

func (e *Editor) put(id groupID, members []*block) {
	if e.changes == nil {
		e.changes = map[groupID][]*block{}
	}
	e.changes[id] = members
}

// change replaces a block by a changed copy, and returns that. It is nil if there is no such block.
func (e *Editor) change(id blockID, change func(*block)) *block {
	members := slices.Clone(e.members(id.group))
	i := indexOf(members, id)
	if i < 0 {
		return nil
	}
	members[i] = members[i].clone()
	change(members[i])
	e.put(id.group, members)
	return members[i]
}

func (e *Editor) remove(id blockID) {
	members := slices.Clone(e.members(id.group))
	e.put(id.group, slices.DeleteFunc(members, func(b *block) bool { return b.id() == id }))
}

func indexOf(members []*block, id blockID) int {
	return slices.IndexFunc(members, func(b *block) bool { return b.id() == id })
}
