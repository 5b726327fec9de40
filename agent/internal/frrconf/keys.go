package frrconf

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// This file turns a key chain into our authentication.

// The limits of RFC 5880 §4.2, and the keys that a session of ours can hold.
const (
	maxPassword = 16
	maxKeyID    = 255
	maxKeys     = 16
)

var (
	errHMAC = errors.New("FRR's SHA1 is an HMAC, which that of RFC 5880 is not, so the agent cannot speak it; " +
		"use cryptographic-algorithm cleartext, or a session in the agent's own file at both ends")
	errNoKey = errors.New("the chain has no key for now with cryptographic-algorithm cleartext, " +
		"an ID up to 255 and a key-string of 1 to 16 bytes")
)

func (b *block) wantsAuth() bool { return b.has(keyChain) || b.has(meticulous) || b.has(otherAuth) }

// auth returns our keys for a block that wants authentication. As in bfdd, the lowest key that is
// valid signs, and all that are valid are accepted.
func (b *block) auth(chain []*block, c *clock) (config.Values, error) {
	const consequence = "it stays shut down: %w"
	switch {
	case b.has(otherAuth):
		return nil, fmt.Errorf(consequence, errors.New("the agent does not know this kind of authentication"))
	case b.has(meticulous):
		return nil, fmt.Errorf(consequence, errHMAC)
	}
	values := config.Values{"auth-type": "simple"}
	var accepted []string
	byID := func(a, b *block) int { return cmp.Compare(a.keyID(), b.keyID()) }
	for _, k := range slices.SortedFunc(slices.Values(chain), byID) {
		signs := c.within(k.lines[sendLifetime])
		isAccepted := c.within(k.lines[acceptLifetime])
		hasSigner := values["auth-key-id"] != ""
		secret := hex.EncodeToString([]byte(k.lines[keyString]))
		switch {
		case signs && !hasSigner && k.uses("hmac-sha-1"):
			return nil, fmt.Errorf(consequence, errHMAC)
		case !k.isPassword():
		case signs && !hasSigner:
			values["auth-key-id"] = k.head["id"]
			values[config.KeySecretHex] = secret
		case isAccepted && len(accepted) < maxKeys-1:
			accepted = append(accepted, k.head["id"]+":"+secret)
		}
	}
	if values["auth-key-id"] == "" {
		return nil, fmt.Errorf(consequence, errNoKey)
	}
	if len(accepted) > 0 {
		values["auth-accept"] = strings.Join(accepted, ",")
	}
	return values, nil
}

func (b *block) keyID() int {
	id, _ := strconv.Atoi(b.head["id"]) // which parseKey wrote
	return id
}

func (b *block) uses(name string) bool { return Split(b.lines[algorithm]).Are(name) }

// isPassword is false without an algorithm. That may yet be typed, and the secret be one to keep off the wire.
func (b *block) isPassword() bool {
	length := len(b.lines[keyString])
	return b.uses("cleartext") && length > 0 && length <= maxPassword && b.keyID() <= maxKeyID
}

// A clock judges lifetimes, and notes when the first of its answers changes.
type clock struct {
	now, nextChange time.Time
}

// within is true of no lifetime, and false of one that cannot be read.
func (c *clock) within(lifetime string) bool {
	const timeWords = 4
	w := Split(lifetime)
	if len(w) == 0 {
		return true
	}
	if len(w) <= timeWords {
		return false
	}
	start, err := parseTime(w[:timeWords], c.now.Location())
	if err != nil || !c.hasReached(start) {
		return false
	}
	end := w[timeWords:]
	if seconds, ok := end.After("duration"); ok {
		length, err := time.ParseDuration(seconds.String() + "s")
		return err == nil && !c.hasReached(start.Add(length))
	}
	if end.Are("infinite") {
		return true
	}
	last, err := parseTime(end, c.now.Location())
	return err == nil && !c.hasReached(last.Add(time.Second))
}

func (c *clock) hasReached(t time.Time) bool {
	if !c.now.Before(t) {
		return true
	}
	if c.nextChange.IsZero() || t.Before(c.nextChange) {
		c.nextChange = t
	}
	return false
}

// parseTime reads a time of day, a month and a day in either order, and a year.
func parseTime(w Words, zone *time.Location) (t time.Time, err error) {
	for _, date := range []string{"Jan 2", "2 Jan", "January 2", "2 January"} {
		t, err = time.ParseInLocation("15:04:05 "+date+" 2006", w.String(), zone)
		if err == nil {
			break
		}
	}
	return t, err
}
