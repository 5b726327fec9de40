package yamlfile

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// lookAlike names a character that word processors, web pages and input methods put in
// place of a plain one. It returns "" for any other.
func lookAlike(r rune) string {
	switch {
	case r <= unicode.MaxASCII:
		return ""
	case unicode.Is(unicode.Quotation_Mark, r), strings.ContainsRune("′″‴‵‶´ʹʺʻʼˮ❛❜❝❞", r):
		return "curly quotes, which YAML takes as part of the text"
	case unicode.Is(unicode.Dash, r), strings.ContainsRune("˗⁃─", r):
		return "a typographic dash in place of a hyphen"
	case unicode.IsSpace(r):
		return "a no-break space or another special space"
	case unicode.In(r, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point):
		return "an invisible character, such as a zero-width space"
	case r >= '！' && r <= '～', strings.ContainsRune("。、∶꞉⁄∕", r):
		return "a full-width or other look-alike form of a plain character"
	case r == '…':
		return "an ellipsis in place of three dots"
	}
	return ""
}

// lookAlikeError names the kinds of look-alike in a text, or returns nil. It does not
// show them, since the text may be a secret.
func lookAlikeError(what, text string) error {
	var kinds []string
	for _, r := range text {
		if kind := lookAlike(r); kind != "" && !slices.Contains(kinds, kind) {
			kinds = append(kinds, kind)
		}
	}
	if len(kinds) == 0 {
		return nil
	}
	return fmt.Errorf("%s has %s; unless that is meant, retype it with plain characters", what,
		strings.Join(kinds, ", and "))
}
