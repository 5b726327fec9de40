package ctl

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// This file fits output to a terminal. With a width of zero, as for a pipe, it changes nothing.

const (
	// consoleWidth and consoleHeight are assumed of a terminal that does not tell, such as a serial console.
	consoleWidth  = 80
	consoleHeight = 24
	columnGap     = 2
	// narrowestText is the least room in which a sentence is wrapped beside other columns.
	narrowestText = 24
)

func columnWidths(rows [][]string) []int {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(printable(cell, "")))
		}
	}
	return widths
}

func tableWidth(columns []int) int {
	total := -columnGap
	for _, width := range columns {
		total += width + columnGap
	}
	return total
}

// fit takes columns out of a table, in the order of their headings given, until it fits.
// No cell is cut short, since a part of an address reads as another address.
func fit(rows [][]string, width int, expendable ...string) (fitted [][]string, dropped []string) {
	if width == 0 {
		return rows, nil
	}
	widths := columnWidths(rows)
	for _, heading := range expendable {
		if tableWidth(widths) <= width {
			break
		}
		column := slices.Index(rows[0], heading)
		if column < 0 {
			continue
		}
		widths = slices.Delete(widths, column, column+1)
		for i := range rows {
			rows[i] = slices.Delete(rows[i], column, column+1)
		}
		dropped = append(dropped, strings.TrimSpace(heading))
	}
	return rows, dropped
}

func (s screen) printDropped(headings []string) {
	if len(headings) > 0 {
		s.printWrapped("", "Not shown for lack of room: "+strings.Join(headings, ", ")+". Add | cat for all.")
	}
}

// wrap breaks text at spaces into lines of up to width, but for words that are longer.
func wrap(text string, width int) (lines []string) {
	for word := range strings.SplitSeq(text, " ") {
		last := len(lines) - 1
		if last >= 0 && utf8.RuneCountInString(lines[last]+" "+word) <= width {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}

// printWrapped prints text after a label, with further lines indented as far.
func (s screen) printWrapped(label, text string) {
	s.printBeside(label, utf8.RuneCountInString(label), text)
}

// printBeside is printWrapped for a label that takes indent columns, whatever colours it has.
func (s screen) printBeside(label string, indent int, text string) {
	text = printable(text, "")
	if s.width == 0 {
		s.line(strings.TrimRight(label+text, " "))
		return
	}
	room := s.width - indent
	if room < min(narrowestText, utf8.RuneCountInString(text)) && label != "" {
		s.line(strings.TrimRight(label, " "))
		label = "    "
		indent = len(label)
	}
	for _, line := range wrap(text, s.width-indent) {
		s.line(strings.TrimRight(label+line, " "))
		label = strings.Repeat(" ", indent)
	}
}

// printWrappedTable prints a table whose last column has sentences.
func (s screen) printWrappedTable(rows [][]string) {
	const mark = "|" // keeps the padding before the last column
	last := len(rows[0]) - 1
	texts := make([]string, len(rows))
	for i, row := range rows {
		texts[i] = row[last]
		row[last] = mark
	}
	indent := tableWidth(columnWidths(rows)) - len(mark)
	for i, line := range s.table(rows) {
		s.printBeside(strings.TrimSuffix(line, mark), indent, texts[i])
	}
}

// withoutEmpty takes a column out of a table if no row has anything in it.
func withoutEmpty(rows [][]string, heading string) [][]string {
	column := slices.Index(rows[0], heading)
	if slices.ContainsFunc(rows[1:], func(row []string) bool { return row[column] != "-" }) {
		return rows
	}
	for i := range rows {
		rows[i] = slices.Delete(rows[i], column, column+1)
	}
	return rows
}
