package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Values are settings as text, by key.
type Values map[string]string

// A Layer holds the changes made at run time, by the name of their entry. An
// entry that the file has too overrides it key by key.
type Layer struct {
	Interfaces map[string]Values `json:"interfaces"`
	Sessions   map[string]Values `json:"sessions"`
	// Profiles is left out while it is empty, since the first release refuses a key that it does not know.
	Profiles map[string]Values `json:"profiles,omitempty"`
	// Shutdowns and Drains are left out while they are empty, for the same reason.
	Shutdowns []PathShutdown `json:"shutdowns,omitempty"`
	Drains    []Place        `json:"drains,omitempty"`
}

func (l Layer) of(kind Kind) map[string]Values {
	return [...]map[string]Values{l.Interfaces, l.Sessions, l.Profiles}[kind]
}

// IsEmpty reports whether the layer changes nothing.
func (l Layer) IsEmpty() bool {
	return len(l.Interfaces)+len(l.Sessions)+len(l.Profiles)+len(l.Shutdowns)+len(l.Drains) == 0
}

// Validate checks each value by itself, whatever file the layer lies over.
func (l Layer) Validate() error {
	for kind := range Kind(Kinds) {
		for name, values := range l.of(kind) {
			_, renamed := values["name"]
			err := errors.Join(new(Entry).set(kind, Values{"name": name}), new(Entry).set(kind, values))
			if err != nil {
				return Conflict{kind, name, err}
			}
			if values == nil || renamed {
				return Conflict{kind, name, errors.New("this is not a set of settings")}
			}
		}
	}
	return errors.Join(validatePlaces("shutdowns", l.Shutdowns), validatePlaces("drains", l.Drains))
}

// A Conflict is an entry of a Layer that does not fit the file, and is left out.
type Conflict struct {
	Kind Kind
	Name string
	Err  error
}

func (c Conflict) Error() string {
	return fmt.Sprintf("%v %s: %v", c.Kind, yamlfile.Quote(c.Name), c.Err)
}

// An entryID names an interface, a session or a profile.
type entryID struct {
	kind Kind
	name string
}

// With returns the file's configuration under a layer. Routes, rules and hooks
// follow their sessions to where the layer puts them. The file wins a conflict.
func (c *Config) With(layer Layer) (*Config, []Conflict) {
	if layer.IsEmpty() {
		return c, nil
	}
	// Leaving one change out can make another clash, so merge until none is refused.
	refused := map[entryID]error{}
	for {
		merged, conflicts := c.merge(layer, refused)
		before := len(refused)
		for session, err := range merged.retarget() {
			refused[c.cause(merged, session)] = err
		}
		if len(refused) == before {
			return merged, conflicts
		}
	}
}

// cause returns the entry whose change made a session of the file c unfit to
// follow: the session itself, or else the interface that made it micro-BFD.
func (c *Config) cause(merged *Config, session string) entryID {
	was := c.sessions[session]
	is := merged.sessions[session]
	if was.Path == is.Path && was.MicroBFD == is.MicroBFD {
		return entryID{Interface, is.Path.Interface}
	}
	return entryID{Session, session}
}

// merge lays the layer's entries over the file's, but for those that are refused.
func (c *Config) merge(layer Layer, refused map[entryID]error) (*Config, []Conflict) {
	var conflicts []Conflict
	merged := *c
	merged.base = c
	merged.layer = layer
	merged.shutdowns = indexByPeer(layer.Shutdowns)
	merged.drains = indexByPeer(layer.Drains)
	registry := newRegistry(&merged)
	mergeKind := func(kind Kind, fromFile []*Entry) (all []*Entry) {
		changes := layer.of(kind)
		add := func(e *Entry, values Values) bool {
			err := overlay(kind, e, values)
			if err == nil && values != nil {
				err = refused[entryID{kind, e.Name}]
			}
			if err == nil {
				err = registry.add(kind, e)
			}
			if err != nil {
				conflicts = append(conflicts, Conflict{kind, e.Name, err})
				return false
			}
			all = append(all, e)
			return true
		}
		// Entries that the layer leaves alone go first, so that they win.
		for _, e := range fromFile {
			if changes[e.Name] == nil {
				add(e, nil)
			}
		}
		for _, e := range fromFile {
			if changes[e.Name] == nil {
				continue
			}
			changed := *e
			fits := add(&changed, changes[e.Name])
			if !fits {
				add(e, nil)
			}
		}
		for _, name := range slices.Sorted(maps.Keys(changes)) {
			if c.Entry(kind, name) == nil {
				add(c.firstValues(kind, name), changes[name])
			}
		}
		return all
	}
	merged.Profiles = mergeKind(Profile, c.Profiles)
	merged.Interfaces = mergeKind(Interface, c.Interfaces)
	merged.Sessions = mergeKind(Session, c.Sessions)
	return &merged, conflicts
}

func overlay(kind Kind, e *Entry, values Values) error {
	if values == nil {
		return nil
	}
	if err := e.set(kind, values); err != nil {
		return err
	}
	return errors.Join(e.finish(kind)...)
}

// ErrInFile marks an attempt to delete what the file defines.
var ErrInFile = errors.New("the agent never changes that file: edit it and reload")

// An Edit is a transaction on a Layer. The Layer that it began with is untouched.
type Edit struct {
	file, before *Config
	layer, began Layer
	touched      [Kinds]map[string]bool
}

// Edit begins a transaction on a layer over the file c. Current is what they
// make together.
func (c *Config) Edit(layer Layer, current *Config) *Edit {
	e := &Edit{
		file:    c,
		before:  current,
		began:   layer,
		layer:   Layer{map[string]Values{}, map[string]Values{}, map[string]Values{}, layer.Shutdowns, layer.Drains},
		touched: [Kinds]map[string]bool{{}, {}, {}},
	}
	maps.Copy(e.layer.Interfaces, layer.Interfaces)
	maps.Copy(e.layer.Sessions, layer.Sessions)
	maps.Copy(e.layer.Profiles, layer.Profiles)
	return e
}

// Before returns the configuration as the transaction found it.
func (e *Edit) Before() *Config { return e.before }

// Names lists the entries of a kind, from the file and the layer.
func (e *Edit) Names(kind Kind) []string {
	names := slices.Collect(maps.Keys(e.layer.of(kind)))
	for _, entry := range e.file.entries(kind) {
		names = append(names, entry.Name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// values returns an entry's values in the layer, ready to be changed.
func (e *Edit) values(kind Kind, name string) Values {
	all := e.layer.of(kind)
	if !e.touched[kind][name] || all[name] == nil {
		own := Values{}
		maps.Copy(own, all[name])
		all[name] = own
		e.touched[kind][name] = true
	}
	return all[name]
}

// Set makes the entry if need be, and sets values in it.
func (e *Edit) Set(kind Kind, name string, values Values) error {
	parsed := &Entry{}
	err := parsed.set(kind, Values{"name": name})
	if err == nil && parsed.Name != name {
		err = fmt.Errorf("name: %s has spaces around it", yamlfile.Quote(name))
	}
	if err == nil && values[KeySecret] != "" && values[KeySecretHex] != "" {
		err = errors.New("give only one of " + KeySecret + " and " + KeySecretHex)
	}
	if err == nil {
		err = parsed.set(kind, values)
	}
	if err != nil {
		return err
	}
	stored := e.values(kind, name)
	for key, text := range values {
		key = storedKey(key)
		if key == "name" {
			continue
		}
		// Only a false boolean has no text of its own.
		stored[key] = kind.fields().find(key).format(parsed)
		if stored[key] == "" {
			stored[key] = text
		}
	}
	return nil
}

// storedKey gives the two spellings of the secret one place.
func storedKey(key string) string {
	if key == KeySecret {
		return KeySecretHex
	}
	return key
}

// Unset removes keys from an entry, which brings back the file's values. A key
// that only the file sets cannot be removed.
func (e *Edit) Unset(kind Kind, name string, keys ...string) error {
	for _, key := range keys {
		key = storedKey(key)
		if _, set := e.layer.of(kind)[name][key]; set {
			delete(e.values(kind, name), key)
		} else if e.InFile(kind, name, key) {
			return fmt.Errorf("%s of %v %s is set in %s, and %w",
				key, kind, yamlfile.Quote(name), e.file.File, ErrInFile)
		}
	}
	return nil
}

// InFile reports whether the file sets a key of an entry.
func (e *Edit) InFile(kind Kind, name, key string) bool {
	entry := e.file.Entry(kind, name)
	if kind == Interface {
		entry = e.file.OfInterface(name)
	}
	return entry != nil && kind.fields().find(key).format(entry) != ""
}

// Replace makes values all that an entry has. They must cover what the file
// sets. Secrets, which a client cannot have read, stay while there is a type for them.
func (e *Edit) Replace(kind Kind, name string, values Values) error {
	for _, f := range kind.fields()[1:] {
		if _, given := values[f.Key]; !given && !f.Secret && e.InFile(kind, name, f.Key) {
			return fmt.Errorf("replacing %v %s would delete its %s, which is set in %s, and %w",
				kind, yamlfile.Quote(name), f.Key, e.file.File, ErrInFile)
		}
	}
	signs := values["auth-type"] != "" && !strings.EqualFold(values["auth-type"], wire.NoAuth.String())
	maps.DeleteFunc(e.values(kind, name), func(key, _ string) bool { return !signs || !kind.fields().find(key).Secret })
	return e.Set(kind, name, values)
}

// Delete removes an entry. Deleting one that is absent succeeds.
func (e *Edit) Delete(kind Kind, name string) error {
	if entry := e.file.Entry(kind, name); entry != nil {
		return fmt.Errorf("%v %s is defined on line %d of %s, and %w",
			kind, yamlfile.Quote(name), entry.line, e.file.File, ErrInFile)
	}
	delete(e.layer.of(kind), name)
	return nil
}

// Finish returns the new layer and configuration. It fails if an entry that was
// changed, or that fitted before, does not fit.
func (e *Edit) Finish() (Layer, *Config, error) {
	for kind, names := range e.touched {
		for name := range names {
			e.dropRedundant(Kind(kind), name)
		}
	}
	for _, kind := range []Kind{Interface, Profile} {
		if n := len(e.layer.of(kind)); n > kind.limit() {
			return Layer{}, nil, fmt.Errorf("there would be %d %vs; the limit is %d", n, kind, kind.limit())
		}
	}
	merged, conflicts := e.file.With(e.layer)
	known := sync.OnceValue(func() []Conflict {
		_, before := e.file.With(e.began)
		return before
	})
	// The entry that was changed is the more telling one to blame.
	for _, blame := range []func(Conflict) bool{
		func(c Conflict) bool { return e.touched[c.Kind][c.Name] },
		func(c Conflict) bool {
			return !slices.ContainsFunc(known(), func(k Conflict) bool { return k.Kind == c.Kind && k.Name == c.Name })
		},
	} {
		if i := slices.IndexFunc(conflicts, blame); i >= 0 {
			return Layer{}, nil, conflicts[i]
		}
	}
	return e.layer, merged, nil
}

// dropRedundant forgets what only repeats the file, so that a later edit of the
// file is not hidden by it.
func (e *Edit) dropRedundant(kind Kind, name string) {
	entry := e.file.Entry(kind, name)
	values := e.layer.of(kind)[name]
	if entry == nil {
		return
	}
	maps.DeleteFunc(values, func(key, text string) bool { return kind.fields().find(key).format(entry) == text })
	if len(values) == 0 {
		delete(e.layer.of(kind), name)
	}
}
