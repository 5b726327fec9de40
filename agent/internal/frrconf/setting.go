package frrconf

import (
	"errors"
	"maps"
	"strconv"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// An argument is what follows a command's keywords.
type argument uint8

const (
	none argument = iota
	word
	number
	restOfLine
)

// A setting is a command within a block.
type setting struct {
	keywords string
	argument argument
	// key is ours for it, if we have one. Its value is the argument, and then suffix.
	key, suffix string
	// stock is FRR's default, which it does not print. A peer with that value takes its profile's.
	stock     string
	peersOnly bool
	hidden    bool // its argument is not kept, and it is not printed
}

// The keywords of the commands that are looked up.
const (
	selectProfile  = "profile"
	label          = "label"
	logChanges     = "log-session-changes"
	echoDisabled   = "echo receive-interval disabled"
	minimumTTL     = "minimum-ttl"
	keyChain       = "authentication key-chain"
	meticulous     = "authentication algorithm meticulous"
	otherAuth      = "authentication"
	keyString      = "key-string"
	algorithm      = "cryptographic-algorithm"
	sendLifetime   = "send-lifetime"
	acceptLifetime = "accept-lifetime"
)

// These are in the order in which bfdd prints them.
var (
	bfdSettings = []setting{
		{keywords: selectProfile, argument: word, key: "profile", peersOnly: true},
		{keywords: label, argument: word, peersOnly: true},
		{keywords: "detect-multiplier", argument: number, key: "multiplier", stock: "3"},
		{keywords: "transmit-interval", argument: number, key: "tx", suffix: "ms", stock: "300"},
		{keywords: "receive-interval", argument: number, key: "rx", suffix: "ms", stock: "300"},
		{keywords: "shutdown", key: "shutdown", suffix: "true"},
		{keywords: "passive-mode", key: "role", suffix: "passive"},
		{keywords: logChanges}, // which the agent always does
		{keywords: echoDisabled},
		{keywords: minimumTTL, argument: number, key: "min-ttl", stock: "254"},
		{keywords: keyChain, argument: word},
		{keywords: meticulous},
		{keywords: otherAuth, argument: restOfLine, hidden: true}, // of a later release
	}
	keySettings = []setting{
		{keywords: keyString, argument: restOfLine},
		{keywords: algorithm, argument: word},
		{keywords: sendLifetime, argument: restOfLine},
		{keywords: acceptLifetime, argument: restOfLine},
	}
)

func settingsOf(k kind) []setting {
	if k == key {
		return keySettings
	}
	return bfdSettings
}

var errEcho = errors.New("the agent has no Echo function, so the control packets' timers alone detect a failure")

// findSetting returns the setting of a block that a command is about, and its arguments.
func findSetting(k kind, w Words, negated bool) (s setting, args Words, found bool) {
	for _, s := range settingsOf(k) {
		args, ok := w.After(s.keywords)
		if negated && s.keywords == echoDisabled && w.Begin("echo receive-interval") {
			return s, nil, true
		}
		if ok && (s.argument != none || len(args) == 0) && (!s.peersOnly || k != profile) {
			return s, args, true
		}
	}
	return setting{}, nil, false
}

func isEcho(w Words) bool { return w.Begin("echo-mode") || w.Begin("echo-interval") }

// parse returns the argument of a command as it is kept.
func (s setting) parse(k kind, args Words) (string, error) {
	switch {
	case s.hidden:
		return "", nil
	case s.argument == word && len(args) != 1:
		return "", errors.New("it takes one word")
	case s.argument == number && len(args) != 1:
		return "", errors.New("it takes one number")
	case s.keywords == minimumTTL && k == singleHopPeer:
		return "", errors.New("a single-hop session always needs TTL 255")
	}
	value := args.String()
	if s.argument == number {
		n, err := strconv.ParseUint(value, 10, 32)
		if err != nil {
			return "", errors.New("it takes a whole number, without a unit")
		}
		value = strconv.FormatUint(n, 10)
	}
	switch {
	case s.key != "":
		_, err := config.ParseSession(config.Values{"peer": "192.0.2.1", "multihop": "true", s.key: value + s.suffix})
		return value, err
	case s.argument == word:
		return value, config.Label(value)
	}
	return value, nil
}

// values returns the block under our keys, but for its authentication.
func (b *block) values() config.Values {
	values := maps.Clone(b.head)
	for _, s := range bfdSettings {
		value, set := b.lines[s.keywords]
		leftToProfile := b.isPeer() && s.stock != "" && value == s.stock
		if set && s.key != "" && !leftToProfile {
			values[s.key] = value + s.suffix
		}
	}
	return values
}
