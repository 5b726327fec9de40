package os9

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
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
	{"petengige", "pete"},
	{"port-channel", "po"},
	{"vlan", "vlan"},
	{"managementethernet", "ma"},
	{"loopback", "lo"},
	{"tunnel", "tu"},
	{"null", "null"},
}

var interfaceName = regexp.MustCompile(`^([a-z][a-z-]*) ?(\d+(/\d+)*)$`)

// linuxName applies the rule: the type's short name, then the numbers with dashes
// for slashes. It returns "" for what is no interface.
func linuxName(os9 string) string {
	parts := interfaceName.FindStringSubmatch(strings.ToLower(os9))
	// Several types begin with each of these letters.
	if parts == nil || parts[1] == "t" || parts[1] == "f" || parts[1] == "p" {
		return ""
	}
	for _, kind := range kinds {
		if strings.HasPrefix(kind[0], parts[1]) {
			return kind[1] + strings.ReplaceAll(parts[2], "/", "-")
		}
	}
	return ""
}

// maxRange is how many interfaces one "interface range" may name: all VLANs.
const maxRange = 4096

// A span is one part of a range: te 0/1, te 0/1 - 4 or te 0/1 - 0/4.
var span = regexp.MustCompile(`^([a-z][a-z-]* ?)((?:\d+/)*)(\d{1,4})(?: ?- ?((?:\d+/)*)(\d{1,4}))?$`)

// rangeNames returns the Linux names of the interfaces of a range, or nil if that is
// not understood.
func rangeNames(text string) (names []string) {
	for part := range strings.SplitSeq(strings.ToLower(text), ",") {
		found := span.FindStringSubmatch(strings.TrimSpace(part))
		if found == nil || found[4] != "" && found[4] != found[2] {
			return nil
		}
		stem := found[1] + found[2]
		first, _ := strconv.Atoi(found[3])
		last, _ := strconv.Atoi(cmp.Or(found[5], found[3]))
		if last < first || len(names)+last-first >= maxRange || linuxName(stem+found[3]) == "" {
			return nil
		}
		for n := first; n <= last; n++ {
			names = append(names, linuxName(stem+strconv.Itoa(n)))
		}
	}
	return names
}

// promptedName returns the Linux name of the interface that a prompt's mode names, or "".
func promptedName(mode string) string {
	name, ok := strings.CutPrefix(mode, "conf-if-")
	if !ok {
		return ""
	}
	name, _, _ = strings.Cut(name, "-vrid-")
	return linuxName(strings.Replace(name, "-", " ", 1))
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
