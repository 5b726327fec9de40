package ctl

import (
	"cmp"
	"strings"

	"github.com/spf13/cobra"
)

// fitHelp has each command's help break between words, with a description staying in its column.
func (p *program) fitHelp(root *cobra.Command) {
	plain := root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		var text strings.Builder
		cmd.SetOut(&text)
		plain(cmd, args)
		s := p.screen
		s.width = cmp.Or(s.width, consoleWidth)
		for line := range strings.Lines(text.String()) {
			line = strings.TrimRight(line, "\n")
			if strings.HasPrefix(line, "\t") {
				s.line(line) // a command to copy
				continue
			}
			column := descriptionColumn(line)
			s.printWrapped(line[:column], line[column:])
		}
		_ = s.out.Flush() // there is nobody to tell
	})
}

// descriptionColumn returns where the text starts that stands beside a flag or a command, or else zero.
func descriptionColumn(line string) int {
	start := len(line) - len(strings.TrimLeft(line, " "))
	gap := strings.Index(line[start:], "  ")
	if start == 0 || gap < 0 {
		return start
	}
	return len(line) - len(strings.TrimLeft(line[start+gap:], " "))
}
