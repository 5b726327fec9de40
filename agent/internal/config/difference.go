package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// A Difference is a part of the configuration that came, changed or went. It has no value, and so no secret.
type Difference struct {
	Verb string // added, changed or removed
	Noun string // such as route
	Name string
	Keys []string // that changed
}

func (d Difference) String() string {
	text := d.Verb + " " + d.Noun + " " + d.Name
	if len(d.Keys) > 0 {
		text += ": " + strings.Join(d.Keys, ", ")
	}
	return text
}

// Differences are those between two configurations.
type Differences []Difference

// Summary counts them, as in "added 1 session, removed 2 routes".
func (all Differences) Summary() string {
	var phrases []string
	for _, verb := range []string{"added", "changed", "removed"} {
		var nouns []string
		count := map[string]int{}
		for _, d := range all {
			if d.Verb != verb {
				continue
			}
			if count[d.Noun] == 0 {
				nouns = append(nouns, d.Noun)
			}
			count[d.Noun]++
		}
		for _, noun := range nouns {
			phrases = append(phrases, verb+" "+Count(count[noun], noun))
		}
	}
	return cmp.Or(strings.Join(phrases, ", "), "changed nothing")
}

// Lines returns up to limit of them in words.
func (all Differences) Lines(limit int) (lines []string) {
	for _, d := range all[:min(len(all), limit)] {
		lines = append(lines, d.String())
	}
	return lines
}

// Count returns a number with a noun, which gets an s unless there is one.
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// Compare returns what makes one file's configuration of another's.
func Compare(old, next *Config) Differences {
	name := func(e *Entry) string { return e.Name }
	withArguments := append(slices.Clone(hookFields), field[Hook]{
		Setting: Setting{Key: "command"}, format: func(h *Hook) string { return fmt.Sprintf("%q", h.Command) },
	})
	return slices.Concat(
		compareSettings("", old, next, topFields),
		compareSettings("defaults.", &old.Defaults, &next.Defaults, defaultsFields),
		compareSettings("dynamic-discriminators.", &old.Discriminators, &next.Discriminators, rangeFields),
		compareSettings("gnmi.", &old.Access, &next.Access, accessFields),
		compareLists("profile", old.Profiles, next.Profiles, profileFields, name),
		compareLists("interface", old.Interfaces, next.Interfaces, fileInterfaceFields, name),
		compareLists("interface", old.Matches, next.Matches, interfaceFields, name),
		compareOrder(old.Matches, next.Matches),
		compareLists("session", old.Sessions, next.Sessions, sessionFields, name),
		compareLists("route", old.Routes, next.Routes, routeFields, (*Route).String),
		compareLists("rule", old.Rules, next.Rules, ruleFields, (*Rule).String),
		compareLists("hook", old.Hooks, next.Hooks, withArguments, func(h *Hook) string { return h.Command[0] }),
		compareLists("card", old.Cards, next.Cards, cardFields, func(c *Card) string { return c.Name }),
		compareLists("user", old.Access.Users, next.Access.Users, userFields, func(u *User) string { return u.Name }))
}

// CompareFRR is Compare for what was configured in FRR's shell.
func CompareFRR(old, next *FRR) Differences {
	name := func(e *Entry) string { return e.Name }
	return slices.Concat(
		compareLists("profile", old.Profiles, next.Profiles, profileFields, name),
		compareLists("peer", old.Peers, next.Peers, sessionFields, name))
}

func changedKeys[T any](old, next *T, all fields[T]) (keys []string) {
	for _, f := range all {
		if f.Key != KeySecretHex && f.format(old) != f.format(next) {
			keys = append(keys, f.Key)
		}
	}
	return keys
}

func compareSettings[T any](prefix string, old, next *T, all fields[T]) (found Differences) {
	for _, key := range changedKeys(old, next, all) {
		found = append(found, Difference{Verb: "changed", Noun: "setting", Name: prefix + key})
	}
	return found
}

// compareLists pairs items by their names, and those of one name in their order.
func compareLists[T any](noun string, old, next []*T, all fields[T], nameOf func(*T) string) (found Differences) {
	unpaired := map[string][]*T{}
	for _, item := range old {
		unpaired[nameOf(item)] = append(unpaired[nameOf(item)], item)
	}
	paired := map[*T]bool{}
	for _, item := range next {
		name := nameOf(item)
		if len(unpaired[name]) == 0 {
			found = append(found, Difference{Verb: "added", Noun: noun, Name: name})
			continue
		}
		before := unpaired[name][0]
		unpaired[name] = unpaired[name][1:]
		paired[before] = true
		if keys := changedKeys(before, item, all); len(keys) > 0 {
			found = append(found, Difference{Verb: "changed", Noun: noun, Name: name, Keys: keys})
		}
	}
	for _, item := range old {
		if !paired[item] {
			found = append(found, Difference{Verb: "removed", Noun: noun, Name: nameOf(item)})
		}
	}
	return found
}
