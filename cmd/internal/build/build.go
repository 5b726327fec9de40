// Package build tells which version a program is. It has no state.
package build

import "runtime/debug"

// Version returns the one that the Makefile gave the program. Without that it is the module's,
// which go install takes from the repository, with the commit in it.
func Version(given string) string {
	if given != "" {
		return given
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "unknown"
}
