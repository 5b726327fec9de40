package gnmi

import (
	"encoding/json"
	"net/netip"
	"strconv"
	"strings"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

type valueKind uint8

const (
	absent valueKind = iota
	textKind
	boolKind
	uint32Kind
	uint64Kind
	listKind     // text holds the items, with a newline between them
	identityKind // a listKind of identities of openconfig-policy-types
)

// A value is a leaf's. Two values are the same if they are equal.
type value struct {
	kind   valueKind
	number uint64
	text   string
}

// text returns a string or enumeration, which is absent if empty.
func text(s string) value {
	if s == "" {
		return value{}
	}
	return value{kind: textKind, text: rpc.Text(s)}
}

func flag(b bool) value {
	if b {
		return value{kind: boolKind, number: 1}
	}
	return value{kind: boolKind}
}

func uint32Value[N ~uint8 | ~uint16 | ~uint32 | int](n N) value {
	return value{kind: uint32Kind, number: uint64(n)}
}

func uint64Value(n uint64) value { return value{kind: uint64Kind, number: n} }

func microseconds(d time.Duration) value { return uint32Value(uint32(d.Microseconds())) }

func instant(t time.Time) value {
	if t.IsZero() {
		return value{}
	}
	return uint64Value(uint64(t.UnixNano()))
}

func address(a netip.Addr) value {
	if !a.IsValid() {
		return value{}
	}
	return text(a.String())
}

func list(kind valueKind, items []string) value {
	if len(items) == 0 {
		return value{}
	}
	return value{kind: kind, text: strings.Join(items, "\n")}
}

// when returns v if known is set.
func when(known bool, v value) value {
	if !known {
		return value{}
	}
	return v
}

// enumeration spells a keyword as OpenConfig would: admin-down as ADMIN_DOWN.
func enumeration(keyword string) string {
	return strings.ToUpper(strings.ReplaceAll(keyword, "-", "_"))
}

func appendJSONString(b []byte, s string) []byte {
	for i := range len(s) {
		if s[i] < ' ' || s[i] > '~' || s[i] == '"' || s[i] == '\\' {
			quoted, _ := json.Marshal(s) // a string always can be
			return append(b, quoted...)
		}
	}
	return append(append(append(b, '"'), s...), '"')
}

// appendJSON follows RFC 7951 if ietf is set.
func (v value) appendJSON(b []byte, ietf bool) []byte {
	switch {
	case v.kind == textKind:
		return appendJSONString(b, v.text)
	case v.kind == boolKind:
		return strconv.AppendBool(b, v.number != 0)
	case v.kind == uint64Kind && ietf:
		return append(strconv.AppendUint(append(b, '"'), v.number, 10), '"')
	case v.kind == uint32Kind || v.kind == uint64Kind:
		return strconv.AppendUint(b, v.number, 10)
	}
	separator := byte('[')
	for item := range strings.SplitSeq(v.text, "\n") {
		if v.kind == identityKind && ietf {
			item = "openconfig-policy-types:" + item
		}
		b = appendJSONString(append(b, separator), item)
		separator = ','
	}
	return append(b, ']')
}

// Field numbers of gnmi.proto. Replies are encoded here, not built as messages,
// because a full read has half a million leaves and must not load the collector.
const (
	responseNotification = 1 // of GetResponse and of SubscribeResponse

	notificationTimestamp = 1
	notificationPrefix    = 2
	notificationUpdate    = 4
	notificationDelete    = 5

	updatePath  = 1
	updateValue = 3

	pathOrigin = 2
	pathElem   = 3
	pathTarget = 4

	elemName = 1
	elemKey  = 2

	mapKey   = 1
	mapValue = 2

	typedString   = 1
	typedUint     = 3
	typedBool     = 4
	typedList     = 8
	typedJSON     = 10
	typedJSONIETF = 11
	listElement   = 1
)

func appendString(b []byte, field protowire.Number, s string) []byte {
	return protowire.AppendString(protowire.AppendTag(b, field, protowire.BytesType), s)
}

func appendBytes(b []byte, field protowire.Number, content []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, field, protowire.BytesType), content)
}

func appendVarint(b []byte, field protowire.Number, n uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), n)
}

// beginField starts a field whose length is not known yet. Pass its result to endField.
func beginField(b []byte, field protowire.Number) (extended []byte, start int) {
	b = append(protowire.AppendTag(b, field, protowire.BytesType), 0)
	return b, len(b)
}

// endField fills in the length of the field that began at start.
func endField(b []byte, start int) []byte {
	length := len(b) - start
	if extra := protowire.SizeVarint(uint64(length)) - 1; extra > 0 {
		b = append(b, make([]byte, extra)...)
		copy(b[start+extra:], b[start:])
	}
	protowire.AppendVarint(b[:start-1], uint64(length))
	return b
}

func jsonField(encoding gpb.Encoding) protowire.Number {
	if encoding == gpb.Encoding_JSON_IETF {
		return typedJSONIETF
	}
	return typedJSON
}

// appendTyped appends the fields of a TypedValue.
func (v value) appendTyped(b []byte, encoding gpb.Encoding) []byte {
	switch {
	case encoding != gpb.Encoding_PROTO:
		b, start := beginField(b, jsonField(encoding))
		return endField(v.appendJSON(b, encoding == gpb.Encoding_JSON_IETF), start)
	case v.kind == textKind:
		return appendString(b, typedString, v.text)
	case v.kind == boolKind:
		return appendVarint(b, typedBool, v.number)
	case v.kind == uint32Kind || v.kind == uint64Kind:
		return appendVarint(b, typedUint, v.number)
	}
	b, start := beginField(b, typedList)
	for item := range strings.SplitSeq(v.text, "\n") {
		b = appendBytes(b, listElement, appendString(nil, typedString, item))
	}
	return endField(b, start)
}

// appendUpdate appends an Update whose path is made of two encoded parts.
func appendUpdate(b, head, tail []byte, v value, encoding gpb.Encoding) []byte {
	b, update := beginField(b, notificationUpdate)
	b = protowire.AppendVarint(protowire.AppendTag(b, updatePath, protowire.BytesType), uint64(len(head)+len(tail)))
	b, typed := beginField(append(append(b, head...), tail...), updateValue)
	return endField(endField(v.appendTyped(b, encoding), typed), update)
}

// appendElems appends steps as the elements of a Path.
func appendElems(b []byte, steps []step, keys [2]string) []byte {
	for _, s := range steps {
		var elem, entry int
		b, elem = beginField(b, pathElem)
		b = appendString(b, elemName, s.name)
		if s.key != "" {
			b, entry = beginField(b, elemKey)
			b = endField(appendString(appendString(b, mapKey, s.key), mapValue, keys[s.level]), entry)
		}
		b = endField(b, elem)
	}
	return b
}
