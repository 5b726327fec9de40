package os9

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

var (
	escapes = regexp.MustCompile(`\x1b(\[[0-9;?]*[ -/]*[@-~]|\][^\a]*\a|.)`)
	pager   = regexp.MustCompile(`(?i)<?-{2,} ?\(?more\b[^-]{0,20}-{2,}>?`)
	// A prompt such as Dell# or R1(conf-if-te-0/1)#.
	prompt      = regexp.MustCompile(`^\s*[\w.-]+(?:\(([^)]*)\))?[#>]`)
	switchError = regexp.MustCompile(`(?i)^% ?error\b`)
)

// unknownIndent is that of a line whose start a pager's mark has spoiled.
const unknownIndent = -1

// A source is a line of the capture.
type source struct {
	number int
	text   string
	indent int
	// mode is what its prompt has in parentheses, as in conf-if-te-0/1.
	mode string
	// rejected is set if the switch answered it with an error.
	rejected bool
}

// lines returns the lines of a capture as the switch meant them: without what the
// terminal and the pager added, and without the text of banners.
func lines(capture string) ([]source, error) {
	var all []source
	number := 0
	bannerAt := 0
	bannerEnd := ""
	for raw := range strings.Lines(capture) {
		number++
		line := clean(raw)
		line.number = number
		switch {
		case bannerEnd != "":
			if strings.Contains(raw, bannerEnd) {
				bannerEnd = ""
			}
		case line.text == "" || line.text == "^": // which points at the word that an error is about
		case switchError.MatchString(line.text) && len(all) > 0:
			all[len(all)-1].rejected = true
		default:
			bannerAt = number
			bannerEnd = openBanner(line.text)
			all = append(all, line)
		}
	}
	if bannerEnd != "" {
		return nil, fmt.Errorf("the banner on line %d does not end; close it, or remove it", bannerAt)
	}
	return all, nil
}

// clean takes one line apart.
func clean(raw string) (line source) {
	shown := overtype(escapes.ReplaceAllString(raw, ""))
	text := pager.ReplaceAllString(shown, "")
	paged := text != shown
	if parts := prompt.FindStringSubmatch(text); parts != nil {
		line.mode = strings.ToLower(parts[1])
		text = text[len(parts[0]):]
	}
	line.text = strings.TrimSpace(text)
	line.indent = utf8.RuneCountInString(text) - utf8.RuneCountInString(strings.TrimLeftFunc(text, unicode.IsSpace))
	if paged {
		line.indent = unknownIndent
	}
	return line
}

// overtype applies backspaces and carriage returns, with which a pager wipes its
// mark. What they back up over is taken to be gone.
func overtype(line string) string {
	var out []rune
	for _, r := range strings.TrimRight(line, "\r\n") {
		switch r {
		case '\b':
			out = out[:max(0, len(out)-1)]
		case '\r':
			out = out[:0]
		case 0:
		default:
			out = append(out, r)
		}
	}
	return string(out)
}

// openBanner returns the delimiter of a banner that goes on past this line.
func openBanner(line string) string {
	words := strings.Fields(line)
	if len(words) < 3 || !matches(words[0], "ban*ner") ||
		matches(words[2], "key*board-interactive") || matches(words[2], "ack*nowledgement") {
		return ""
	}
	text := strings.Join(words[2:], " ")
	delimiter := text[:1]
	if strings.HasPrefix(text, "^C") {
		delimiter = "^C"
	}
	if strings.Count(text, delimiter) > 1 {
		return ""
	}
	return delimiter
}
