package config

import "maps"

// maxAltname is the length of the longest altname that Linux allows an interface.
const maxAltname = 127

// WithRealNames returns c, such that an entry of interfaces that has an altname also applies
// to that interface's real name. An entry with the real name comes first.
func (c *Config) WithRealNames(realName func(string) (name string, exists bool)) *Config {
	aliased := map[string]*Entry{}
	for _, e := range c.Interfaces {
		name, exists := realName(e.Name)
		if exists && c.interfaces[name] == nil && aliased[name] == nil {
			aliased[name] = e
		}
	}
	if len(aliased) == 0 {
		return c
	}
	with := *c
	with.aliased = aliased
	with.interfaces = maps.Clone(c.interfaces)
	maps.Copy(with.interfaces, aliased)
	return &with
}

// HasNamesOf reports whether WithRealNames has found the same for two copies of one Config.
func (c *Config) HasNamesOf(other *Config) bool { return maps.Equal(c.aliased, other.aliased) }
