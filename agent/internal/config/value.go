package config

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
	"unique"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Type is the kind of text that a setting takes, for interfaces that are typed.
type Type uint8

// The types.
const (
	Text Type = iota
	Number
	Boolean
	Duration
	Keyword
	List // comma-separated
)

// A codec converts between a setting's text and its value. The zero value of
// every setting means that it is not set, and has no text.
type codec[V comparable] struct {
	kind   Type
	parse  func(string) (V, error)
	format func(V) string
}

func number[V ~uint8 | ~uint16 | ~uint32](low, high V) codec[V] {
	return codec[V]{Number, func(text string) (V, error) {
		digits := strings.ToLower(strings.TrimSpace(text))
		base := 10
		if rest, ok := strings.CutPrefix(digits, "0x"); ok {
			digits = rest
			base = 16
		}
		n, err := strconv.ParseUint(digits, base, 64)
		if err != nil || n < uint64(low) || n > uint64(high) {
			return 0, fmt.Errorf("%s is not a whole number from %d to %d", yamlfile.Quote(text), low, high)
		}
		return V(n), nil
	}, func(v V) string { return strconv.FormatUint(uint64(v), 10) }}
}

func duration(low, high time.Duration) codec[time.Duration] {
	return codec[time.Duration]{Duration, func(text string) (time.Duration, error) {
		allowed := func() string { return formatDuration(low) + " to " + formatDuration(high) }
		compact := strings.ToLower(strings.TrimSpace(text))
		if unit := strings.IndexFunc(compact, unicode.IsLetter); unit > 0 {
			compact = strings.TrimSpace(compact[:unit]) + compact[unit:]
		} else if _, err := strconv.ParseFloat(compact, 64); err == nil {
			return 0, fmt.Errorf("%s needs a unit, as in %sms; allowed is %s", yamlfile.Quote(text),
				compact[:min(len(compact), 20)], allowed())
		}
		d, err := time.ParseDuration(compact)
		switch {
		case err != nil:
			return 0, fmt.Errorf("%s is not a duration such as 50ms or 0.05s; allowed is %s",
				yamlfile.Quote(text), allowed())
		case d < low || d > high:
			return 0, fmt.Errorf("%s is outside the allowed range of %s", yamlfile.Quote(text), allowed())
		case d%time.Microsecond != 0:
			return 0, fmt.Errorf("%s is not a whole number of microseconds", yamlfile.Quote(text))
		}
		return d, nil
	}, formatDuration}
}

// formatDuration writes d in seconds or milliseconds, as the file takes it.
func formatDuration(d time.Duration) string {
	if d%time.Second == 0 {
		return strconv.FormatInt(int64(d/time.Second), 10) + "s"
	}
	return strconv.FormatFloat(float64(d)/float64(time.Millisecond), 'f', -1, 64) + "ms"
}

const mebibyte = 1 << 20

// mebibytes takes a size such as 16MiB, and gives it in bytes.
func mebibytes(low, high int64) codec[int64] {
	return codec[int64]{Text, func(text string) (int64, error) {
		digits, hasUnit := strings.CutSuffix(strings.ToLower(strings.TrimSpace(text)), "mib")
		n, err := strconv.ParseInt(strings.TrimSpace(digits), 10, 64)
		if !hasUnit || err != nil || n < low || n > high {
			return 0, fmt.Errorf("%s is not a size from %dMiB to %dMiB", yamlfile.Quote(text), low, high)
		}
		return n * mebibyte, nil
	}, func(size int64) string { return strconv.FormatInt(size/mebibyte, 10) + "MiB" }}
}

// keyword numbers its names from first.
func keyword[V ~uint8](first V, names ...string) codec[V] {
	return codec[V]{Keyword, func(text string) (V, error) {
		i := slices.Index(names, strings.ToLower(strings.TrimSpace(text)))
		if i < 0 {
			return 0, fmt.Errorf("%s is not one of %s", yamlfile.Quote(text), strings.Join(names, ", "))
		}
		return first + V(i), nil
	}, func(v V) string { return names[v-first] }}
}

// A Switch is a boolean that may be unset.
type Switch uint8

// The positions of a Switch that is set.
const (
	Off Switch = iota + 1
	On
)

func toggle() codec[Switch] {
	return codec[Switch]{Boolean, func(text string) (Switch, error) {
		switch strings.ToLower(strings.TrimSpace(text)) {
		case "true", "yes", "on":
			return On, nil
		case "false", "no", "off":
			return Off, nil
		}
		return 0, fmt.Errorf("%s is neither true nor false", yamlfile.Quote(text))
	}, func(v Switch) string { return strconv.FormatBool(v == On) }}
}

func boolean() codec[bool] {
	return codec[bool]{Boolean, func(text string) (bool, error) {
		v, err := toggle().parse(text)
		return v == On, err
	}, strconv.FormatBool}
}

func address() codec[netip.Addr] {
	return codec[netip.Addr]{Text, func(text string) (netip.Addr, error) {
		addr, err := netip.ParseAddr(strings.TrimSpace(text))
		addr = addr.Unmap()
		if err != nil {
			return addr, fmt.Errorf("%s is not an IPv4 or IPv6 address", yamlfile.Quote(text))
		}
		if addr.WithZone("").IsUnspecified() || addr.IsMulticast() ||
			addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}) {
			return netip.Addr{}, fmt.Errorf("%s is not a unicast address", yamlfile.Quote(text))
		}
		return addr, nil
	}, netip.Addr.String}
}

func prefix() codec[netip.Prefix] {
	return codec[netip.Prefix]{Text, func(text string) (netip.Prefix, error) {
		p, err := netip.ParsePrefix(strings.TrimSpace(text))
		switch {
		case err != nil || p.Addr().Is4In6():
			return netip.Prefix{}, fmt.Errorf("%s is not a prefix such as 203.0.113.0/24", yamlfile.Quote(text))
		case p != p.Masked():
			return netip.Prefix{}, fmt.Errorf("%s has bits set past its length; the prefix is %v", yamlfile.Quote(text),
				p.Masked())
		}
		return p, nil
	}, netip.Prefix.String}
}

func plain(text string) string { return text }

func unprintable(r rune) bool { return !unicode.IsPrint(r) || r == utf8.RuneError }

// label takes printable text of up to longest bytes.
func label(longest int) codec[string] {
	return codec[string]{Text, func(text string) (string, error) {
		if text == "" || len(text) > longest || strings.ContainsFunc(text, unprintable) || text == "*" {
			return "", fmt.Errorf("%s is not printable text of 1 to %d bytes", yamlfile.Quote(text), longest)
		}
		return text, nil
	}, plain}
}

// Label checks a name that a client gives itself.
func Label(text string) error {
	_, err := label(64).parse(text)
	return err
}

// device takes a name that Linux allows an interface.
func device() codec[string] { return linuxName(15) }

func linuxName(longest int) codec[string] {
	return codec[string]{Text, func(text string) (string, error) {
		name := strings.TrimSpace(text)
		_, err := label(longest).parse(name)
		if err != nil || strings.ContainsAny(name, " /:") || name == "." || name == ".." {
			return "", fmt.Errorf("%s is not a Linux name: 1 to %d bytes, without spaces, slashes or colons",
				yamlfile.Quote(text), longest)
		}
		return name, nil
	}, plain}
}

// splitPort takes apart CARD/NAME, which is a card's interface. One of this host's has no card.
// Below the HAL, whose internal packages are out of reach here, mux.ParsePort does the same.
func splitPort(iface string) (card, name string, onCard bool) {
	card, name, onCard = strings.Cut(iface, "/")
	if !onCard {
		return "", iface, false
	}
	return card, name, true
}

// CardOf returns the card that an interface is on, or "" for one of this host's.
func CardOf(iface string) string {
	card, _, _ := splitPort(iface)
	return card
}

// port takes an interface's name, after that of its card and a slash if it has one.
func port() codec[string] {
	return codec[string]{Text, func(text string) (string, error) {
		card, name, onCard := splitPort(text)
		names := linuxName(maxAltname)
		if onCard {
			names = device()
		}
		name, err := names.parse(name)
		if onCard && err == nil {
			card, err = device().parse(card)
			name = card + "/" + name
		}
		if err != nil {
			return "", fmt.Errorf("%s is not NAME or CARD/NAME, each of 1 to 15 bytes without spaces or colons, "+
				"nor an altname of up to %d", yamlfile.Quote(text), maxAltname)
		}
		return unique.Make(name).Value(), nil // thousands of sessions may name it
	}, plain}
}

// Errors about a secret never show it.
func secret() codec[wire.Secret] {
	return codec[wire.Secret]{Text, func(text string) (wire.Secret, error) {
		if text == "" || len(text) > 256 {
			return "", errors.New("the secret is empty or far too long")
		}
		return wire.Secret(text), nil
	}, func(s wire.Secret) string { return string(s) }}
}

func hexSecret() codec[wire.Secret] {
	return codec[wire.Secret]{Text, func(text string) (wire.Secret, error) {
		raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "0x"))
		if err != nil {
			return "", errors.New("the secret is not pairs of hexadecimal digits")
		}
		return secret().parse(string(raw))
	}, func(s wire.Secret) string { return hex.EncodeToString([]byte(s)) }}
}
