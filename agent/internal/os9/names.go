package os9

import (
	"fmt"
	"regexp"
	"strings"
)

// kinds has OS9's interface types, each with the start of its Linux names. An
// abbreviation means the first type that it begins.
var kinds = [][2]string{
	{"gigabitethernet", "gi"},
	{"tengigabitethernet", "te"},
	{"twentyfivegige", "tf"},
	{"tf", "tf"},
	{"fortygige", "fo"},
	{"fiftygige", "fi"},
	{"hundredgige", "hu"},
	{"pegige", "pegi"},
	{"port-channel", "po"},
	{"vlan", "vlan"},
	{"managementethernet", "ma"},
	{"loopback", "lo"},
	{"tunnel", "tu"},
	{"null", "null"},
}

var interfaceName = regexp.MustCompile(`^([a-z-]{2,}) ?(\d+(/\d+)*)$`)

// linuxName applies the rule: the type's short name, then the numbers with dashes
// for slashes. It returns "" for what is no interface.
func linuxName(os9 string) string {
	parts := interfaceName.FindStringSubmatch(strings.ToLower(os9))
	for _, kind := range kinds {
		if parts != nil && strings.HasPrefix(kind[0], parts[1]) {
			return kind[1] + strings.ReplaceAll(parts[2], "/", "-")
		}
	}
	return ""
}

// parseRenames returns the operator's names, by those that the rule gives.
func parseRenames(renames []string) (map[string]string, error) {
	names := map[string]string{}
	for _, rename := range renames {
		from, to, _ := strings.Cut(rename, "=")
		defaultName := linuxName(strings.Join(strings.Fields(from), " "))
		names[defaultName] = strings.TrimSpace(to)
		if defaultName == "" || names[defaultName] == "" {
			return nil, fmt.Errorf("--rename: %q is not OS9=LINUX, as in 'TenGigabitEthernet 0/1=eth0'", rename)
		}
	}
	return names, nil
}
