package os9

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// A command is a line's words, from which a parser takes the first few.
type command []string

// wordsOf returns a line's words, up to a comment.
func wordsOf(text string) command {
	words := strings.Fields(text)
	comment := slices.IndexFunc(words, func(word string) bool { return word[0] == '!' || word[0] == '#' })
	if comment >= 0 {
		return words[:comment]
	}
	return words
}

// matches reports whether a word is a keyword, which may be cut short as on the switch.
// A star in the keyword marks how short: "in*terface" matches in, int and so on.
func matches(word, keyword string) bool {
	least, rest, _ := strings.Cut(keyword, "*")
	more, ok := strings.CutPrefix(strings.ToLower(word), least)
	return ok && strings.HasPrefix(rest, more)
}

// begins reports whether the keywords come next.
func (c *command) begins(keywords ...string) bool {
	return len(*c) >= len(keywords) && slices.EqualFunc((*c)[:len(keywords)], keywords, matches)
}

// has reports whether the keyword is among the words.
func (c *command) has(keyword string) bool {
	return slices.ContainsFunc(*c, func(word string) bool { return matches(word, keyword) })
}

// take removes the keywords from the front if they are all there.
func (c *command) take(keywords ...string) bool {
	if !c.begins(keywords...) {
		return false
	}
	*c = (*c)[len(keywords):]
	return true
}

func (c *command) next() (word string) {
	if len(*c) > 0 {
		word = (*c)[0]
		*c = (*c)[1:]
	}
	return word
}

// option takes a keyword and its value, if they come next.
func (c *command) option(keyword string) string {
	if c.take(keyword) {
		return c.next()
	}
	return ""
}

func (c *command) address() (netip.Addr, error) {
	word := c.next()
	address, err := netip.ParseAddr(word)
	if err != nil || address.Zone() != "" {
		return address, fmt.Errorf("%q is not an address", word)
	}
	return address, nil
}

// prefix takes A/N, or an address and a mask. It keeps the host bits.
func (c *command) prefix() (netip.Prefix, error) {
	word := c.next()
	if !strings.Contains(word, "/") {
		mask := c.next()
		if ones, bits := net.IPMask(net.ParseIP(mask).To4()).Size(); bits > 0 {
			mask = "/" + strconv.Itoa(ones)
		}
		word += mask
	}
	return netip.ParsePrefix(word)
}

// timers are those of one command. Zero values are left to the defaults.
type timers struct {
	tx, rx, multiplier int
	role               string
}

// timers takes the rest of the command.
func (c *command) timers() (t timers, err error) {
	for len(*c) > 0 {
		keyword := c.next()
		value := c.next()
		n, err := strconv.Atoi(value)
		isCount := err == nil && n > 0
		switch {
		case matches(keyword, "r*ole") && matches(value, "a*ctive"):
			t.role = "active"
		case matches(keyword, "r*ole") && matches(value, "p*assive"):
			t.role = "passive"
		case isCount && matches(keyword, "i*nterval"):
			t.tx = n
		case isCount && matches(keyword, "mi*n_rx"):
			t.rx = n
		case isCount && matches(keyword, "mu*ltiplier"):
			t.multiplier = n
		default:
			return timers{}, fmt.Errorf("%q is not understood", strings.TrimSpace(keyword+" "+value))
		}
	}
	return t, nil
}
