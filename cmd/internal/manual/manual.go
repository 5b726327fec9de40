// Package manual makes man pages from a program's own help, and from the docs. It has no state.
package manual

import (
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// Command returns the hidden command that writes the pages, for packaging.
func Command(section string) *cobra.Command {
	return &cobra.Command{
		Use: "man DIR", Short: "Write the man pages", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			root.DisableAutoGenTag = true
			root.CompletionOptions.HiddenDefaultCmd = true
			for _, sub := range root.Commands() {
				sub.Hidden = sub.Hidden || sub.Name() == "completion"
			}
			return doc.GenManTree(root,
				&doc.GenManHeader{Section: section, Source: "bfd-agent " + root.Version, Manual: "bfd-agent"}, args[0])
		},
	}
}

// FitFlags has the help of a program's commands break the descriptions of flags to fit 80 columns.
func FitFlags(root *cobra.Command) {
	plain := root.UsageFunc()
	root.SetUsageFunc(func(cmd *cobra.Command) error {
		out := cmd.OutOrStderr()
		var usage strings.Builder
		cmd.SetOut(&usage)
		defer cmd.SetOut(out)
		if err := plain(cmd); err != nil {
			return err
		}
		flags := cmd.LocalFlags()
		wide := strings.TrimRight(flags.FlagUsages(), "\n")
		fitted := strings.TrimRight(flags.FlagUsagesWrapped(80), "\n")
		_, err := io.WriteString(out, strings.Replace(usage.String(), wide, fitted, 1))
		return err
	})
}
