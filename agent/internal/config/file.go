package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
)

// Load reads and validates a configuration file. Its error lists every problem.
func Load(file string) (*Config, error) {
	data, err := textfile.Read(file)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	return Parse(file, data)
}

// Parse is Load for a file that has been read.
func Parse(file string, data []byte) (*Config, error) {
	r := &reader{config: newConfig(file)}
	r.File = file
	if root := r.Document(data); root != nil {
		r.top(root)
		r.config.check(&r.Problems)
	}
	r.Warnings.File = file
	if r.Count > 0 {
		r.AddHints()
		return nil, r.Err()
	}
	r.config.fileWarnings = r.Warnings.Lines()
	r.config.Warnings = slices.Concat(r.config.fileWarnings, r.config.Warnings)
	return r.config, nil
}

// A reader turns a file's YAML into a Config.
type reader struct {
	yamlfile.Reader
	config *Config
}

// nested are the keys of a mapping whose values are not single settings.
type nested map[string]func(*yaml.Node)

func (r *reader) top(root *yaml.Node) {
	c := r.config
	c.lines = topLines(root)
	readMapping(r, root, c, topFields, nested{
		"defaults": func(n *yaml.Node) {
			valid := r.entry(n, &c.Defaults, defaultsFields)
			if valid {
				r.AddAll(n.Line, c.Defaults.finish(Interface))
			}
		},
		"dynamic-discriminators": r.discriminators,

		"profiles":   func(n *yaml.Node) { c.Profiles = r.entries(n, Profile, profileFields) },
		"interfaces": r.interfaces,
		"sessions":   func(n *yaml.Node) { c.Sessions = r.entries(n, Session, sessionFields) },
		"routes": func(n *yaml.Node) {
			c.Routes = readList(r, n, maxRoutes, func(n *yaml.Node, v *Route) bool {
				v.line = n.Line
				v.given = givenFields(n, routeFields)
				return readMapping(r, n, v, routeFields, nil)
			})
		},
		"rules": func(n *yaml.Node) {
			c.Rules = readList(r, n, maxRules, func(n *yaml.Node, v *Rule) bool {
				v.line = n.Line
				v.given = givenFields(n, ruleFields)
				return readMapping(r, n, v, ruleFields, nil)
			})
		},
		"hooks": func(n *yaml.Node) { c.Hooks = readList(r, n, maxHooks, r.hook) },
		"cards": func(n *yaml.Node) {
			c.Cards = readList(r, n, maxCards, func(n *yaml.Node, v *Card) bool {
				v.line = n.Line
				defer r.resolveFileNames(&v.CA, &v.Certificate, &v.Key)
				return readMapping(r, n, v, cardFields, nil)
			})
		},
		"gnmi": r.access,
	})
}

func (r *reader) entries(list *yaml.Node, kind Kind, all fields[Entry]) []*Entry {
	return readList(r, list, kind.limit(), func(n *yaml.Node, e *Entry) bool {
		e.line = n.Line
		valid := r.entry(n, e, all)
		if !valid {
			return false
		}
		errs := e.finish(kind)
		if e.Name == "" && kind == Profile {
			errs = append(errs, errors.New("a profile needs a name"))
		}
		r.AddAll(n.Line, errs)
		return len(errs) == 0
	})
}

// In the file, the settings auth-type and so on are written under auth.
var groups = []string{"auth", "unsolicited"}

// entry reads an Entry, and reports whether it had no problem.
func (r *reader) entry(n *yaml.Node, e *Entry, all fields[Entry]) bool {
	more := nested{"auth": func(n *yaml.Node) { r.auth(n, e) }}
	if all.find("unsolicited-from") != nil {
		more["unsolicited"] = func(n *yaml.Node) {
			e.Unsolicited = &Unsolicited{}
			readMapping(r, n, e, group(all, "unsolicited"), nil)
		}
	}
	return readMapping(r, n, e, all, more)
}

// group returns the fields of one group, under the keys that they have inside it.
func group[T any](all fields[T], name string) (members fields[T]) {
	for _, f := range all {
		if key, ok := strings.CutPrefix(f.Key, name+"-"); ok {
			f.Key = key
			members = append(members, f)
		}
	}
	return members
}

func grouped(key string) bool {
	name, _, found := strings.Cut(key, "-")
	return found && slices.Contains(groups, name)
}

var (
	signingKeyFields  = group(authFields, "auth")[:4]
	acceptedKeyFields = signingKeyFields[1:]
)

func (r *reader) auth(n *yaml.Node, e *Entry) {
	e.Auth = &Auth{}
	r.key(n, e.Auth, signingKeyFields, nested{"accept": func(list *yaml.Node) {
		keys := readList(r, list, maxKeys-1, func(n *yaml.Node, key *Auth) bool {
			valid := r.key(n, key, acceptedKeyFields, nested{})
			if valid && key.secret == "" {
				r.Add(n.Line, errors.New("a key needs a secret"))
			}
			return key.secret != ""
		})
		for _, key := range keys {
			e.Auth.accept = append(e.Auth.accept, key.Wire().Keys[0])
		}
	}})
}

// key reads a key whose secret is given in one of three ways.
func (r *reader) key(n *yaml.Node, a *Auth, all fields[Auth], more nested) bool {
	more["secret-file"] = func(n *yaml.Node) {
		name := n.Value
		r.resolveFileNames(&name)
		var err error
		a.secret, err = ReadSecret(name)
		if err != nil {
			r.Add(n.Line, fmt.Errorf("secret-file: %w", err))
		}
	}
	secrets := 0
	for i := 0; n.Kind == yaml.MappingNode && i < len(n.Content); i += 2 {
		if strings.HasPrefix(strings.ToLower(n.Content[i].Value), "secret") {
			secrets++
		}
	}
	if secrets > 1 {
		r.Add(n.Line, errors.New("give only one of secret, secret-hex and secret-file"))
	}
	return readMapping(r, n, a, all, more)
}

func (r *reader) hook(n *yaml.Node, h *Hook) bool {
	h.line = n.Line
	h.given = givenFields(n, hookFields)
	return readMapping(r, n, h, hookFields, nested{"command": func(n *yaml.Node) {
		h.Command = r.Scalars(n, "command")
		if n.Kind == yaml.ScalarNode && strings.Contains(n.Value, " ") {
			r.Add(n.Line, errors.New("command: no shell splits it, so write a list such as [/bin/echo, hello]"))
		} else if len(h.Command) > 0 {
			r.warnOfMissingProgram(n.Line, h.Command[0])
		}
	}})
}

// warnOfMissingProgram does not refuse the file, since the program may be installed later,
// or the file be checked on another machine.
func (r *reader) warnOfMissingProgram(line int, program string) {
	var defect string
	switch info, err := os.Stat(program); {
	case !filepath.IsAbs(program), errors.Is(err, fs.ErrPermission):
		return // the first is an error, and the agent may see more than whoever checks the file
	case err != nil:
		defect = "does not exist"
	case !info.Mode().IsRegular():
		defect = "is not a file"
	case info.Mode().Perm()&0o111 == 0:
		defect = "is not executable"
	default:
		return
	}
	r.Warnings.Add(line, fmt.Errorf("the hook's command %s %s, so the hook will fail", yamlfile.Quote(program), defect))
}

func (r *reader) access(n *yaml.Node) {
	a := &r.config.Access
	readMapping(r, n, a, accessFields, nested{"users": func(n *yaml.Node) {
		a.Users = readList(r, n, maxUsers, func(n *yaml.Node, u *User) bool {
			u.line = n.Line
			return readMapping(r, n, u, userFields, nil)
		})
	}})
	r.resolveFileNames(&a.Certificate, &a.Key, &a.ClientCA)
	if (a.Certificate == "") != (a.Key == "") {
		r.Add(n.Line, errors.New("gnmi: certificate and key go together"))
	}
}

// resolveFileNames makes file names relative to the configuration file.
func (r *reader) resolveFileNames(names ...*string) {
	for _, name := range names {
		if *name != "" && !filepath.IsAbs(*name) {
			*name = filepath.Join(filepath.Dir(r.File), *name)
		}
	}
}
