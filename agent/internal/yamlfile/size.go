package yamlfile

import (
	"bytes"
	"fmt"
)

// The YAML parser takes about 200 bytes of memory for each key and value, however short its
// text. These limits are checked before it runs.
const (
	maxListItems = 1 << 20 // twice what all the lists' own limits add up to
	maxFileKeys  = 1 << 22 // 32 for each of the most sessions, which is more than one can have
)

// checkItemCount counts a file's keys and list items by their punctuation, without parsing it.
// Punctuation in quotes counts too, for which the limits leave room.
func checkItemCount(data []byte) error {
	keys := 0
	items := 0
	// open is set after a mark that starts an item, unless a key turns out to follow it.
	open := false
	for line := range bytes.Lines(data) {
		if bytes.HasPrefix(bytes.TrimLeft(line, " \t"), []byte("#")) {
			continue
		}
		for i, c := range line {
			beforeBlank := i+1 == len(line) || line[i+1] <= ' '
			afterQuote := i > 0 && (line[i-1] == '"' || line[i-1] == '\'')
			switch {
			case c == ',', c == '[', c == '{', beforeBlank && (c == '-' || c == '?'):
				if open {
					items++
				}
				open = true
			case c == ':' && (beforeBlank || afterQuote):
				keys++
				open = false
			}
		}
	}
	switch {
	case items > maxListItems:
		return fmt.Errorf("the file has about %d list items; the limit is %d", items, maxListItems)
	case keys > maxFileKeys:
		return fmt.Errorf("the file has about %d keys; the limit is %d", keys, maxFileKeys)
	}
	return nil
}
