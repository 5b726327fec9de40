package ctl

import (
	"bufio"
	"slices"
	"strings"
)

// A page is output that has to fit on one screen. Its parts go in the order of their worth, the earliest first.
type page struct {
	screen
	parts []part
}

type part struct {
	text  string
	worth worth
}

type worth uint8

const (
	trifle worth = iota
	minor
	useful
	important
	essential
)

// add makes a part of what write prints.
func (p *page) add(w worth, write func(screen)) {
	var text strings.Builder
	s := p.screen
	s.out = bufio.NewWriterSize(&text, 256)
	write(s)
	_ = s.out.Flush() // a Builder never fails
	p.parts = append(p.parts, part{text.String(), w})
}

func (p *page) addLine(w worth, text string) { p.parts = append(p.parts, part{text + "\n", w}) }

func (p *page) addWrapped(w worth, label, text string) {
	p.add(w, func(s screen) { s.printWrapped(label, text) })
}

// print leaves room for the command and the next prompt.
func (p *page) print() {
	excess := -(p.height - 2)
	for _, part := range p.parts {
		excess += strings.Count(part.text, "\n")
	}
	shortened := p.height > 0 && excess > 0
	excess++ // for the last line, which says so
	for w := trifle; shortened && w < essential; w++ {
		p.parts = slices.DeleteFunc(p.parts, func(part part) bool {
			goes := part.worth == w && excess > 0
			if goes {
				excess -= strings.Count(part.text, "\n")
			}
			return goes
		})
	}
	for _, part := range p.parts {
		_, _ = p.out.WriteString(part.text)
	}
	if shortened {
		p.line("Some lines are left out for lack of room. Add | cat for all.")
	}
}
