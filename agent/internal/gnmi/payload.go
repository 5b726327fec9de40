package gnmi

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// A payload is the settings in a Set's value, by kind and name of entry. Errors
// in one never show a value, since it may be a secret.
type payload [config.Kinds]map[string]config.Values

// A position is a node of the schema: the leaves at or below it, and its depth.
type position struct {
	leaves []*leaf
	depth  int
	alone  bool    // it is all that the request writes
	entry  *string // the key of the entry that it is in, if it is
}

func (s *Server) parsePayload(p pattern, v *gpb.TypedValue) (payload, error) {
	given := payload{{}, {}, {}}
	at := position{leaves: s.leaves}
	for _, e := range p.elems {
		if at.depth > 0 && at.step().key != "" && at.entry == nil {
			return given, errors.New("the path needs the key of each list that it goes through")
		}
		at = at.child(e.GetName())
		if len(at.leaves) == 0 || slices.Contains(slices.Collect(maps.Values(e.GetKey())), "*") {
			return given, errors.New("a path that is written cannot have wildcards")
		}
		if key, ok := e.GetKey()[at.step().key]; ok {
			at.entry = &key
		}
	}
	at.alone = true
	var raw json.RawMessage
	switch typed := v.GetValue().(type) {
	case nil:
		return given, errors.New("the update has no value; use delete to remove something")
	case *gpb.TypedValue_JsonVal:
		raw = typed.JsonVal
	case *gpb.TypedValue_JsonIetfVal:
		raw = typed.JsonIetfVal
	case *gpb.TypedValue_AsciiVal, *gpb.TypedValue_AnyVal, *gpb.TypedValue_ProtoBytes, *gpb.TypedValue_BytesVal:
		return given, status.Error(codes.Unimplemented, "this encoding is unsupported; use JSON, JSON_IETF or a scalar")
	default:
		if !at.isLeaf() {
			return given, errors.New("this is no leaf, so its value must be JSON")
		}
		return given, given.setLeaf(at, scalar(v))
	}
	if !json.Valid(raw) {
		return given, errors.New("the value is not valid JSON; a string needs its quotes")
	}
	return given, given.read(at, bytes.TrimSpace(raw))
}

func (at position) step() step { return at.leaves[0].steps[at.depth-1] }

func (at position) isLeaf() bool { return at.depth == len(at.leaves[0].steps) }

func (at position) child(name string) position {
	below := position{depth: at.depth + 1, entry: at.entry}
	for _, l := range at.leaves {
		if at.depth < len(l.steps) && l.steps[at.depth].named(name) {
			below.leaves = append(below.leaves, l)
		}
	}
	return below
}

// values returns the settings of the entry that a position is in.
func (p payload) values(at position) config.Values {
	all := p[at.leaves[0].table.kind]
	if all[*at.entry] == nil {
		all[*at.entry] = config.Values{}
	}
	return all[*at.entry]
}

func (p payload) read(at position, raw json.RawMessage) error {
	switch {
	case at.isLeaf():
		return p.setLeaf(at, jsonScalar(raw))
	case at.depth > 0 && at.step().key != "" && at.entry == nil:
		return p.readList(at, raw)
	}
	var members map[string]json.RawMessage
	if json.Unmarshal(raw, &members) != nil || members == nil {
		return errors.New("expected a JSON object")
	}
	if at.alone && at.depth > 0 && at.step().key != "" && len(members) == 0 {
		return errors.New("an entry of a list cannot be empty; use delete to remove it")
	}
	if at.entry != nil {
		p.values(at)
	}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		child := at.child(name)
		switch {
		case len(child.leaves) == 0:
			return status.Errorf(codes.NotFound, "%.64q is not in the models that this agent serves", name)
		case !slices.ContainsFunc(child.leaves, func(l *leaf) bool { return l.class == configured }) &&
			(!child.isLeaf() || child.leaves[0].class != listKey):
			return fmt.Errorf("%s is read-only", name)
		}
		if err := p.read(child, members[name]); err != nil {
			return err
		}
	}
	return nil
}

func (p payload) readList(at position, raw json.RawMessage) error {
	var items []map[string]json.RawMessage
	var raws []json.RawMessage
	list := at.step()
	if json.Unmarshal(raw, &items) != nil || json.Unmarshal(raw, &raws) != nil || items == nil {
		return fmt.Errorf("%s is a list: give its key in the path, or a JSON array", list.name)
	}
	for i, item := range items {
		key := jsonScalar(append(item[list.key], item[list.module+":"+list.key]...))
		if key.kind != textKind {
			return fmt.Errorf("an entry of %s lacks its key %s", list.name, list.key)
		}
		if _, repeated := p[at.leaves[0].table.kind][key.text]; repeated {
			return fmt.Errorf("%s %.128q is repeated", list.name, key.text)
		}
		if err := p.read(position{leaves: at.leaves, depth: at.depth, entry: &key.text}, raws[i]); err != nil {
			return err
		}
	}
	return nil
}

func (p payload) setLeaf(at position, v value) error {
	b := at.leaves[0].binding
	name := at.step().name
	values := p.values(at)
	if b == nil || b == &echoesKey {
		if v != text(*at.entry) {
			return fmt.Errorf("%s must be the entry's key, %.128q", name, *at.entry)
		}
		return nil
	}
	setting, ok := b.setting(v)
	if !ok {
		return fmt.Errorf("%s takes %s", name, b.typeName())
	}
	if setting != "" || b.Type != config.List {
		values[b.Key] = setting
	} else if at.alone {
		return fmt.Errorf("%s is empty; use delete to remove it", name)
	}
	return nil
}

// scalar returns a TypedValue's value, which is absent if no leaf could have it.
func scalar(v *gpb.TypedValue) value {
	switch typed := v.GetValue().(type) {
	case *gpb.TypedValue_StringVal:
		return value{kind: textKind, text: typed.StringVal}
	case *gpb.TypedValue_BoolVal:
		return flag(typed.BoolVal)
	case *gpb.TypedValue_UintVal:
		return uint64Value(typed.UintVal)
	case *gpb.TypedValue_IntVal:
		return when(typed.IntVal >= 0, uint64Value(uint64(typed.IntVal)))
	case *gpb.TypedValue_LeaflistVal:
		var items []string
		for _, element := range typed.LeaflistVal.GetElement() {
			items = append(items, element.GetStringVal())
		}
		return value{kind: listKind, text: strings.Join(items, "\n")}
	}
	return value{}
}

// jsonScalar is scalar for JSON.
func jsonScalar(raw json.RawMessage) value {
	var s string
	var items []string
	n, notNumber := strconv.ParseUint(string(raw), 10, 64)
	switch {
	case string(raw) == "null":
	case notNumber == nil:
		return uint64Value(n)
	case string(raw) == "true" || string(raw) == "false":
		return flag(string(raw) == "true")
	case json.Unmarshal(raw, &s) == nil:
		return value{kind: textKind, text: s}
	case json.Unmarshal(raw, &items) == nil:
		return value{kind: listKind, text: strings.Join(items, "\n")}
	}
	return value{}
}
