package frrconf

import (
	"errors"
	"strconv"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// stockMinTTL is the minimum-ttl that bfdd gives a multihop peer.
const stockMinTTL = "254"

// A number is one of FRR's commands that takes one.
type number struct {
	key, unit string
	// stock is FRR's default. A peer with that value takes its profile's, as if it had none.
	stock string
}

var numbers = map[string]number{
	"transmit-interval": {"tx", "ms", "300"},
	"receive-interval":  {"rx", "ms", "300"},
	"detect-multiplier": {"multiplier", "", "3"},
	"minimum-ttl":       {"min-ttl", "", stockMinTTL},
}

// set applies a line to a peer or a profile, or returns why it is not carried over.
func (p *parser) set(b *block, s source) error {
	keyword, args, negated := s.command()
	if n, ok := numbers[keyword]; ok {
		return b.setNumber(n, args, negated)
	}
	switch {
	case keyword == "shutdown" && len(args) == 0:
		return b.put("shutdown", "true", negated)
	case keyword == "passive-mode" && len(args) == 0:
		return b.put("role", "passive", negated)
	case keyword == "label" && len(args) == 1 && !b.isProfile:
		return b.put("name", args[0], negated)
	case keyword == "profile" && len(args) == 1:
		if !negated {
			p.uses = append(p.uses, use{s, args[0]})
		}
		return b.put("profile", args[0], negated)
	case keyword == "log-session-changes":
		return nil // the agent always does
	case keyword == "echo-mode" || keyword == "echo" || keyword == "echo-interval":
		if negated || len(args) == 2 && args[1] == "disabled" {
			return nil
		}
		return errors.New("the agent has no Echo function, so the control packets' timers alone detect a failure")
	case keyword == "authentication":
		if negated {
			return nil
		}
		b.needsKey = true
		return errors.New("keys are not carried over, so it is shut down; give it auth, and remove shutdown")
	}
	return errors.New("this is no known command of a peer or a profile")
}

func (b *block) setNumber(n number, args []string, negated bool) error {
	if negated {
		return b.put(n.key, "", true)
	}
	if len(args) != 1 {
		return errors.New("it takes one number")
	}
	value, err := strconv.ParseUint(args[0], 10, 32)
	if err != nil {
		return errors.New("it takes a whole number, without a unit")
	}
	text := strconv.FormatUint(value, 10)
	if n.key == "min-ttl" && !b.isProfile && b.values["multihop"] == "" {
		return errors.New("a single-hop session always needs TTL 255")
	}
	return b.put(n.key, text+n.unit, text == n.stock && !b.isProfile)
}

// put sets one of our keys if the value is valid for it, or unsets it.
func (b *block) put(key, value string, unset bool) error {
	if unset {
		delete(b.values, key)
		return nil
	}
	_, err := config.ParseSession(config.Values{"peer": "192.0.2.1", "multihop": "true", key: value})
	if err == nil {
		b.values[key] = value
	}
	return err
}
