package manual

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/spf13/cobra"
)

var (
	link     = regexp.MustCompile(`\[([^]]*)]\(([^)#]*)[^)]*\)`)
	tableRow = regexp.MustCompile(`^\| (.*) \|$`)
)

// ConfigCommand returns the hidden command that makes the file's man page of its reference page.
func ConfigCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man-config PAGE DIR", Short: "Write the man page of the configuration file", Hidden: true,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			page, err := os.ReadFile(args[0])
			if err != nil {
				return err
			}
			roff := md2man.Render([]byte(forMan(string(page), cmd.Root().Version)))
			return os.WriteFile(filepath.Join(args[1], "bfd-agent.yaml.5"), roff, 0o644) //nolint:gosec // for all
		},
	}
}

// forMan gives a page the parts of a man page, and lists in place of its tables, which fit no terminal.
func forMan(page, version string) string {
	var b strings.Builder
	fmt.Fprintf(&b, `%% "BFD-AGENT.YAML" "5" "" "bfd-agent %s" "bfd-agent"`+"\n", version)
	b.WriteString("# NAME\nbfd-agent.yaml - the configuration of bfd-agent\n\n# DESCRIPTION\n")
	_, body, _ := strings.Cut(link.ReplaceAllStringFunc(page, unlink), "\n")
	var head []string // of the table that a line is in
	for line := range strings.SplitSeq(body, "\n") {
		row := tableRow.FindStringSubmatch(line)
		heading, isHeading := strings.CutPrefix(line, "## ")
		switch {
		case isHeading:
			b.WriteString("# " + strings.ToUpper(heading) + "\n")
		case strings.HasPrefix(line, "|---"):
		case row == nil:
			head = nil
			b.WriteString(line + "\n")
		case head == nil:
			head = cellsOf(row[1])
		default:
			b.WriteString(listItem(head, cellsOf(row[1])))
		}
	}
	return b.String() + "\n# SEE ALSO\n**bfd-agent**(8), **bfdctl**(1), and the pages in share/doc/bfd-agent/docs\n"
}

// unlink returns a link's text, with the name of its page if that is another.
func unlink(markdown string) string {
	parts := link.FindStringSubmatch(markdown)
	if parts[2] == "" {
		return parts[1]
	}
	return parts[1] + " (" + parts[2] + ")"
}

func cellsOf(row string) []string {
	cells := strings.Split(strings.ReplaceAll(row, "| |", "|  |"), " | ")
	for i, cell := range cells {
		cells[i] = strings.ReplaceAll(cell, `\|`, "|")
	}
	return cells
}

// listItem has a row's first cell as its term and the last as its text. Those between follow, by their headings.
func listItem(head, cells []string) string {
	last := len(cells) - 1
	text := cells[last] + "."
	for i := 1; i < last; i++ {
		if cells[i] != "" {
			text += " " + head[i] + ": " + cells[i] + "."
		}
	}
	return cells[0] + "\n: " + text + "\n\n"
}
