// Command bfdctl shows and changes the sessions of a running bfd-agent.
package main

import (
	"os"

	"github.com/bfd-agent/bfd-agent/agent/ctl"
	"github.com/bfd-agent/bfd-agent/cmd/internal/build"
	"github.com/bfd-agent/bfd-agent/cmd/internal/manual"
)

var version string // set by the Makefile

func main() { os.Exit(ctl.Main(build.Version(version), manual.Command("1"))) }
