package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxProblems is how many problems one error lists.
const maxProblems = 1000

type problem struct {
	line int
	err  error
}

// problems gathers what is wrong with a file.
type problems struct {
	file   string
	listed []problem
	count  int
}

func (p *problems) add(line int, err error) {
	p.count++
	if len(p.listed) < maxProblems {
		p.listed = append(p.listed, problem{line, err})
	}
}

func (p *problems) addAll(line int, errs []error) {
	for _, err := range errs {
		p.add(line, err)
	}
}

// err returns nil, or an error with one line for each problem.
func (p *problems) err() error {
	if p.count == 0 {
		return nil
	}
	return errors.New(strings.Join(p.lines(), "\n"))
}

// lines returns each problem after its file and line, in the file's order.
func (p *problems) lines() []string {
	slices.SortStableFunc(p.listed, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	var lines []string
	for _, problem := range p.listed {
		if problem.line == 0 {
			lines = append(lines, fmt.Sprintf("%s: %v", p.file, problem.err))
		} else {
			lines = append(lines, fmt.Sprintf("%s:%d: %v", p.file, problem.line, problem.err))
		}
	}
	if more := p.count - len(p.listed); more > 0 {
		lines = append(lines, fmt.Sprintf("%s: and %d more problems", p.file, more))
	}
	return slices.Compact(lines)
}
