package bench

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// The table stands between these two lines of the page.
const (
	tableStart = "<!-- The table below is written by make bench. -->\n"
	tableEnd   = "<!-- End of the table. -->\n"
)

type report struct {
	rows           []*row
	panels         []panel
	restarts       map[string]timeline
	section        string // of the rows that are added now
	machine, meter string // in words
}

type row struct {
	section, title, target string
	cells                  map[string]string
}

type panel struct {
	title string
	bars  map[string]bar
}

type bar struct {
	value float64
	label string
}

func (r *report) row(title, target string) *row {
	r.rows = append(r.rows, &row{r.section, title, target, map[string]string{}})
	return r.rows[len(r.rows)-1]
}

func (r *report) panel(title string, bars map[string]bar) {
	r.panels = append(r.panels, panel{title, bars})
}

// set records a result. Only ours are judged by the target.
func (r *row) set(speaker, text string, met bool) {
	if !met && slices.Contains(ours, speaker) {
		text += " (**missed**)"
	}
	r.cells[speaker] = text
	fmt.Printf("  %s, %s: %s\n", r.title, speaker, text)
}

func (r *report) table() string {
	var b strings.Builder
	for rest := r.rows; len(rest) > 0; {
		end := slices.IndexFunc(rest, func(row *row) bool { return row.section != rest[0].section })
		if end < 0 {
			end = len(rest)
		}
		b.WriteString(sectionOf(rest[:end]))
		rest = rest[end:]
	}
	return b.String() + strings.TrimSpace(r.machine+"\n"+r.meter) + "\n"
}

// sectionOf returns a heading and a table, with the speakers that have a figure in it.
func sectionOf(rows []*row) string {
	speakers := slices.DeleteFunc(slices.Clone(everyone), func(speaker string) bool {
		return !slices.ContainsFunc(rows, func(r *row) bool { return r.cells[speaker] != "" })
	})
	line := func(first string, middle []string, last string) string {
		return "| " + strings.Join(slices.Concat([]string{first}, middle, []string{last}), " | ") + " |\n"
	}
	text := "### " + rows[0].section + "\n\n" + line("What was measured", speakers, "Target") +
		strings.Repeat("|---", len(speakers)+2) + "|\n"
	for _, r := range rows {
		var cells []string
		for _, speaker := range speakers {
			cells = append(cells, r.cells[speaker])
		}
		text += line(r.title, cells, r.target)
	}
	return text + "\n"
}

func (r *report) chart() string {
	const (
		left  = 150
		span  = 380
		pitch = 24
		gap   = 46
	)
	var b strings.Builder
	y := 0
	for _, p := range r.panels {
		y += gap - 16
		fmt.Fprintf(&b, `<text x="12" y="%d" font-weight="bold">%s</text>`+"\n", y, p.title)
		largest := 0.0
		for _, bar := range p.bars {
			largest = max(largest, bar.value)
		}
		for _, speaker := range everyone {
			colour := "#9aa3ad"
			if slices.Contains(ours, speaker) {
				colour = "#1f6feb"
			}
			y += pitch
			width := 1
			if largest > 0 {
				width = max(1, int(span*p.bars[speaker].value/largest))
			}
			fmt.Fprintf(&b,
				`<text x="%d" y="%d" text-anchor="end">%s</text>`+
					`<rect x="%d" y="%d" width="%d" height="16" fill="%s"/>`+
					`<text x="%d" y="%[2]d">%[9]s</text>`+"\n",
				left-8, y, nameInChart(speaker), left, y-13, width, colour, left+width+8,
				cmp.Or(p.bars[speaker].label, "not measurable"))
		}
		y += 16
	}
	return svg(y, b.String())
}

func nameInChart(speaker string) string {
	if slices.Contains(ours, speaker) {
		return "bfd-agent, " + speaker
	}
	return speaker
}

func svg(height int, body string) string {
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="740" height="%d" `+
		`font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="100%%" height="100%%" fill="white"/>
%s</svg>
`, height, body)
}

func (r *report) write(page string) error {
	data, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	before, rest, started := strings.Cut(string(data), tableStart)
	_, after, ended := strings.Cut(rest, tableEnd)
	if !started || !ended {
		return fmt.Errorf("%s lacks the lines %q and %q", page, tableStart, tableEnd)
	}
	const mode = 0o644
	return errors.Join(os.WriteFile(page, []byte(before+tableStart+"\n"+r.table()+"\n"+tableEnd+after), mode),
		os.WriteFile(filepath.Join(filepath.Dir(page), "performance.svg"), []byte(r.chart()), mode),
		os.WriteFile(filepath.Join(filepath.Dir(page), "restart.svg"), []byte(r.restartChart()), mode))
}
