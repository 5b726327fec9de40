package yamlfile

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"slices"
	"sort"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// The parser's errors name the line on which the enclosing list or mapping began, or none.
// This file finds the line of the mistake itself, and says what it probably is.

var syntaxMessage = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)

// Parts of the parser's messages.
const (
	unknownAnchor = "unknown anchor"
	openQuote     = "unexpected end of stream"
	strayColon    = "mapping values are not allowed"
	inBrackets    = "',' or"
)

// syntax reports the parser's error. It shows none of the file's text, which may be a secret.
func (r *Reader) syntax(err error, data []byte) {
	lines := slices.Collect(bytes.Lines(data))
	_, message := splitSyntaxError(err.Error())
	line := faultyLine(lines)
	if line == 0 {
		r.Add(0, errors.New("this is not valid YAML"))
		return
	}
	if start, before := splitSyntaxError(parseError(lines[:line-1])); strings.Contains(before, openQuote) {
		// A Quote that was left open has swallowed the lines up to the next one.
		line = start
		message = before
	}
	if strings.Contains(message, strayColon) && line > 1 && keyWithoutColon.Match(lines[line-2]) {
		line-- // which the parser took for the start of a long value
	}
	text := string(lines[min(line, len(lines))-1])

	switch {
	case strings.Contains(message, unknownAnchor):
		r.Add(line, errors.New("this is not valid YAML: a value starts with * and names no anchor; put it in quotes"))
	case strings.Contains(message, openQuote):
		r.Add(line, errors.New("this is not valid YAML: a quote on this line is not closed"))
	default:
		r.Add(line, errors.New("this is not valid YAML: "+message))
		r.Add(line, errors.New(likelyCause(text, message)))
	}
	if err := lookAlikeError("this line", text); err != nil {
		r.Add(line, err)
	}
}

// splitSyntaxError takes apart an error of parseError.
func splitSyntaxError(text string) (line int, message string) {
	parts := syntaxMessage.FindStringSubmatch(text)
	if parts == nil {
		return 0, text
	}
	line, _ = strconv.Atoi(parts[1]) // zero if absent
	return max(1, line-1), parts[2]
}

// faultyLine returns the number of the line with which the file's beginning starts to fail
// as the whole does, or zero if the whole does not fail.
func faultyLine(lines [][]byte) int {
	feed := &lineFeed{lines: lines}
	whole := feed.parse()
	if whole == "" {
		return 0
	}
	fails := func(count int) bool { return parseError(lines[:count]) == whole }
	// The parser looks only a little ahead, so search backward from where it stopped.
	bad := feed.started
	step := 1
	for bad > step && fails(bad-step) {
		bad -= step
		step *= 2
	}
	good := max(0, bad-step)
	return good + 1 + sort.Search(bad-good-1, func(i int) bool { return fails(good + 1 + i) })
}

// parseError returns the text of the parser's error for some lines, or "".
func parseError(lines [][]byte) string { return (&lineFeed{lines: lines}).parse() }

// A lineFeed gives the parser one line at a time, which shows how far that has read.
type lineFeed struct {
	lines   [][]byte
	started int    // how many lines
	rest    []byte // of the last of those
}

func (f *lineFeed) Read(b []byte) (int, error) {
	if len(f.rest) == 0 {
		if f.started == len(f.lines) {
			return 0, io.EOF
		}
		f.rest = f.lines[f.started]
		f.started++
	}
	n := copy(b, f.rest)
	f.rest = f.rest[n:]
	return n, nil
}

// parse puts an empty line first, since the parser words an error differently if its list
// or mapping begins on the first line.
func (f *lineFeed) parse() string {
	f.rest = []byte("\n")
	decoder := yaml.NewDecoder(f)
	for {
		err := decoder.Decode(new(yaml.Node))
		if errors.Is(err, io.EOF) {
			return ""
		}
		if err != nil {
			return err.Error()
		}
	}
}

var keyWithoutColon = regexp.MustCompile(`^ *(- +)?[\w-]+(:\S+| +[^\s:#]+| *= *\S+)?\s*$`)

// causes are tried in order on the line of an error.
var causes = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile(`^ *\t`), "this line is indented with a tab; use spaces"},
	{regexp.MustCompile("^ *```"), "this line is a Markdown code fence; remove it"},
	{
		regexp.MustCompile(`"[^"]*\\([^0abtnvfre "/\\N_LPxuU]|[xuU][[:xdigit:]]?[^[:xdigit:]])`),
		"a backslash in double quotes starts an escape; use single quotes",
	},
	{regexp.MustCompile(`[^\P{Cc}\t\r\n\x85]`), "this line has a control character, which an editor may not show"},
	{
		regexp.MustCompile(`[{\[].*[ ,]::|\[::|^\s*[\w-]+: +::.*[,}]|[[:xdigit:]]::(\s|$)`),
		`an IPv6 address that starts or ends with a colon needs quotes here, as in "::/0"`,
	},
	{
		regexp.MustCompile(": +([!&*|>%@`?,\\]}]|-(\\s|$))"),
		"a value starts with a character that means something in YAML; put it in quotes",
	},
	{keyWithoutColon, "a key needs a colon and a space after it"},
}

var (
	secondColon     = regexp.MustCompile(`: .*:(\s|$)`)
	commentInside   = regexp.MustCompile(`[{\[].* #`)
	textAfterQuotes = regexp.MustCompile(`: +("[^"]*"|'[^']*') *[^\s,}#]`)
	surplusAtEnd    = regexp.MustCompile(`[}\]] *[,}\]]\s*$`)
)

// likelyCause goes by the line. Of the parser's message it takes only where that was: at a
// colon, or inside brackets.
func likelyCause(line, message string) string {
	for _, cause := range causes {
		if cause.pattern.MatchString(line) {
			return cause.advice
		}
	}
	bracketed := strings.Contains(message, inBrackets)
	switch {
	case strings.Contains(message, strayColon) && secondColon.MatchString(line):
		return "put each key on its own line, and a value with a colon in quotes"
	case bracketed && commentInside.MatchString(line):
		return "a # after a space starts a comment; put the value in quotes"
	case bracketed:
		return "a comma or a closing bracket is missing, or a value needs quotes"
	case textAfterQuotes.MatchString(line):
		return "put all of the value inside the quotes"
	case surplusAtEnd.MatchString(line):
		return "there is a comma or a bracket too many at the end"
	}
	return "check that this line is indented exactly as far as the others of its list or mapping"
}
