package frrconf

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// This file reads the line that opens a block.

// A peerOption is a part of a path that has a value.
type peerOption struct{ keyword, key string }

// These are in the order in which bfdd prints them.
var peerOptions = []peerOption{{"local-address", "local"}, {"vrf", "vrf"}, {"interface", "interface"}}

var errSeamless = errors.New("the agent has no Seamless BFD")

// CutPath reads a peer's address, which w has to begin with, and the options that follow it.
// The path has our keys, and is not validated.
func CutPath(w Words) (path config.Values, rest Words) {
	path = config.Values{"peer": w[0]}
	rest = w[1:]
	for {
		i := slices.IndexFunc(peerOptions, func(o peerOption) bool { return rest.Begin(o.keyword) })
		switch {
		case rest.Begin("multihop"):
			path["multihop"] = "true"
			rest = rest[1:]
		case i >= 0 && len(rest) > 1:
			path[peerOptions[i].key] = rest[1]
			rest = rest[2:]
		default:
			return path, rest
		}
	}
}

func parsePeer(args Words) (*block, error) {
	if len(args) == 0 {
		return nil, errors.New("a peer needs an address")
	}
	path, rest := CutPath(args)
	switch {
	case rest.Begin("bfd-mode"):
		return nil, errSeamless
	case len(rest) > 0:
		return nil, fmt.Errorf("%q is not multihop, or local-address, interface or vrf with a value", rest[0])
	}
	entry, err := config.ParseSession(path)
	if err != nil {
		return nil, err
	}
	// An address has many spellings.
	p := entry.Path
	b := &block{kind: singleHopPeer, head: config.Values{"peer": p.Peer.String(), "vrf": p.VRF,
		"interface": p.Interface}}
	if p.Local.IsValid() {
		b.head["local"] = p.Local.String()
	}
	if p.Multihop {
		b.kind = multihopPeer
		b.head["multihop"] = "true"
	}
	maps.DeleteFunc(b.head, func(_, value string) bool { return value == "" })
	if config.CardOf(p.Interface) != "" {
		return nil, errors.New("FRR knows a card's port by the device that stands for it")
	}
	return b, nil
}

func parseProfile(args Words) (*block, error) {
	if len(args) != 1 {
		return nil, errors.New("a profile has one name")
	}
	return &block{kind: profile, head: config.Values{"name": args[0]}}, config.Label(args[0])
}

func parseKey(chain string, args Words) (*block, error) {
	id, err := strconv.ParseUint(args.String(), 10, 31)
	if err != nil {
		return nil, errors.New("a key has one number")
	}
	return &block{kind: key, head: config.Values{"name": chain, "id": strconv.FormatUint(id, 10)}}, nil
}
