package yamlfile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// maxProblems is how many problems one error lists.
const maxProblems = 1000

type problem struct {
	line int
	err  error
}

// Problems gathers what is wrong with a file.
type Problems struct {
	File   string
	Count  int
	listed []problem
}

// Add notes a problem on a line, or with zero of the whole file.
func (p *Problems) Add(line int, err error) {
	p.Count++
	if len(p.listed) < maxProblems {
		p.listed = append(p.listed, problem{line, err})
	}
}

// AddAll is Add for each of errs.
func (p *Problems) AddAll(line int, errs []error) {
	for _, err := range errs {
		p.Add(line, err)
	}
}

// Err returns nil, or an error with one line for each problem.
func (p *Problems) Err() error {
	if p.Count == 0 {
		return nil
	}
	return errors.New(strings.Join(p.Lines(), "\n"))
}

// Lines returns each problem after its file and line, in the file's order.
func (p *Problems) Lines() []string {
	slices.SortStableFunc(p.listed, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	var lines []string
	for _, problem := range p.listed {
		if problem.line == 0 {
			lines = append(lines, fmt.Sprintf("%s: %v", p.File, problem.err))
		} else {
			lines = append(lines, fmt.Sprintf("%s:%d: %v", p.File, problem.line, problem.err))
		}
	}
	if more := p.Count - len(p.listed); more > 0 {
		lines = append(lines, fmt.Sprintf("%s: and %d more problems", p.File, more))
	}
	return slices.Compact(lines)
}

var secretKey = regexp.MustCompile(`(?i)(secret|password)[a-z_-]*[:= ]`)

// Quote shows a user's text in an error, safely and at a bounded length.
// A missing space or comma can glue a secret to it, so it stops at such a key.
func Quote(text string) string {
	const longest = 80
	if at := secretKey.FindStringIndex(text); at != nil && at[1] <= longest {
		return strconv.Quote(text[:at[1]-1]) + "..."
	}
	if len(text) > longest {
		return strconv.Quote(text[:longest]) + "..."
	}
	return strconv.Quote(text)
}
