package frrconf

import (
	"strings"
	"unicode"
)

// Words are a command, or what is left of one. vtysh passes a line on as it was typed, so a keyword
// may be cut short. It has checked that no other command fits.
type Words []string

// Split returns the words of a line. A comment has none.
func Split(line string) Words {
	words := strings.FieldsFunc(line, isBlank)
	if len(words) == 0 || strings.ContainsAny(words[0][:1], "!#") {
		return nil
	}
	return words
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' }

// After returns what follows some keywords, and whether the words begin with those.
func (w Words) After(keywords string) (rest Words, ok bool) {
	rest = w
	for keyword := range strings.FieldsSeq(keywords) {
		if len(rest) == 0 || !strings.HasPrefix(keyword, strings.ToLower(rest[0])) {
			return w, false
		}
		rest = rest[1:]
	}
	return rest, true
}

// Are reports whether the words are some keywords, and no more.
func (w Words) Are(keywords string) bool {
	rest, ok := w.After(keywords)
	return ok && len(rest) == 0
}

// Begin reports whether the words begin with some keywords.
func (w Words) Begin(keywords string) bool {
	_, ok := w.After(keywords)
	return ok
}

// negation takes off a leading no.
func (w Words) negation() (rest Words, negated bool) {
	if len(w) < 2 {
		return w, false
	}
	return w.After("no")
}

func (w Words) String() string { return strings.Join(w, " ") }
