package os9

import (
	"iter"
	"regexp"
	"strings"
)

var (
	escapes = regexp.MustCompile(`\x1b(\[[0-9;?]*[ -/]*[@-~]|\][^\a]*\a|.)`)
	pager   = regexp.MustCompile(`(?i)<?-{2,} ?\(?more\b[^-]{0,20}-{2,}>?`)
	// A prompt such as Dell# or R1(conf-if-te-0/1)#.
	prompt = regexp.MustCompile(`^[\w.-]+(\([^)]*\))?[#>]`)
)

// lines yields the numbered lines of a capture as the switch meant them: without
// what the terminal and the pager added, and without the text of banners. A banner
// that does not end is yielded last, as an empty line.
func lines(capture string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		number := 0
		bannerAt := 0
		bannerEnd := ""
		for line := range strings.Lines(capture) {
			number++
			line = strings.TrimSpace(pager.ReplaceAllString(overtype(escapes.ReplaceAllString(line, "")), ""))
			if bannerEnd != "" {
				if strings.Contains(line, bannerEnd) {
					bannerEnd = ""
				}
				continue
			}
			line = strings.TrimSpace(prompt.ReplaceAllString(line, ""))
			bannerAt = number
			bannerEnd = openBanner(line)
			if bannerEnd == "" && line != "" && !yield(number, line) {
				return
			}
		}
		if bannerEnd != "" {
			yield(bannerAt, "")
		}
	}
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
	if len(words) < 3 || !strings.EqualFold(words[0], "banner") ||
		strings.EqualFold(words[2], "keyboard-interactive") || strings.EqualFold(words[2], "acknowledgement") {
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
