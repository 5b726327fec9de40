package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

// YAML takes some of what people mean as text for syntax of its own, and drops or changes
// it. This file compares each value with what was typed, so that this never happens in silence.

// freeTextKeys take nearly any text, so nothing else would show that a part is missing.
var freeTextKeys = []string{
	"secret", "secret-hex", "secret-file", "password-hash", "name", "session", "profile", "command",
	"interface", "vrf", "iif", "oif", "address", "ca", "certificate", "key", "client-ca",
}

// harmlessTags leave a value as it is read here.
var harmlessTags = []string{"!!str", "!!int", "!!float", "!!bool", "!!null", "!!map", "!!seq", "!!merge"}

var (
	// properties are the tag and the anchor before a value, with the space and comments after each.
	properties = regexp.MustCompile(`^(?:[!&][^\s,\[\]{}]*\s*(?:#.*\s*)*)+`)
	anyTag     = regexp.MustCompile(`(?:^|\s)(!\S*)`)
	quotedText = regexp.MustCompile(`(?s)^(?:"(?:[^"\\]|\\.)*"|'(?:[^']|'')*')`)
	// jsonEscapes are those that programs write, and that nobody types by accident.
	jsonEscapes  = regexp.MustCompile(`\\[\\"/u]`)
	gluedComment = regexp.MustCompile(`^(?:#|[ \t]+#[^\s#])`)
)

// AdviceFor returns the end of an error about a value that YAML did not take for text.
func AdviceFor(key, condition string) string {
	if !slices.Contains(freeTextKeys, key) {
		return ""
	}
	return "; if it " + condition + ", put it in quotes"
}

// An inspector walks a document and its text side by side.
type inspector struct {
	*Reader
	aliased map[*yaml.Node]bool
	// rest is the text from line and column on, which count from zero.
	rest         []byte
	line, column int
}

func (r *Reader) inspect(root *yaml.Node, data []byte) {
	in := &inspector{Reader: r, aliased: map[*yaml.Node]bool{}, rest: data}
	in.findAliases(root)
	in.walk(root, "")
}

func (in *inspector) findAliases(n *yaml.Node) {
	if n.Kind == yaml.AliasNode {
		in.aliased[n.Alias] = true
	}
	for _, child := range n.Content {
		in.findAliases(child)
	}
}

// typed returns the text from a node's start on. Nodes have to come in the file's order.
func (in *inspector) typed(n *yaml.Node) []byte {
	for len(in.rest) > 0 && (in.line+1 < n.Line || in.line+1 == n.Line && in.column+1 < n.Column) {
		r, size := utf8.DecodeRune(in.rest)
		if bytes.HasPrefix(in.rest, []byte("\r\n")) {
			size = 2
		}
		in.rest = in.rest[size:]
		in.column++
		if r == '\n' || r == '\r' || r == '\u0085' || r == '\u2028' || r == '\u2029' { // as the parser counts
			in.line++
			in.column = 0
		}
	}
	return in.rest
}

// walk inspects the value of a key, or with an empty key anything else.
func (in *inspector) walk(n *yaml.Node, key string) {
	if n.Kind == yaml.ScalarNode {
		in.scalar(n, key)
		return
	}
	if n.Style&yaml.TaggedStyle != 0 && !slices.Contains(harmlessTags, n.Tag) {
		in.Warnings.Add(n.Line, errIgnoredTag)
	}
	for i, child := range n.Content {
		switch {
		case n.Kind == yaml.SequenceNode:
			in.walk(child, key)
		case i%2 == 0:
			in.walk(child, "")
		default:
			in.walk(child, strings.ToLower(ResolveAlias(n.Content[i-1]).Value))
		}
	}
}

var errIgnoredTag = errors.New("a word that starts with ! is a YAML tag, and is ignored; remove it")

func (in *inspector) scalar(n *yaml.Node, key string) {
	text := in.typed(n)
	var before []byte
	if len(text) > 0 && (text[0] == '!' || text[0] == '&') {
		before = properties.Find(text)
	}
	tag := ""
	if match := anyTag.FindSubmatch(before); match != nil {
		tag = string(match[1])
	}
	strangeTag := tag != "" && !slices.Contains(harmlessTags, n.Tag) || tag == "!"

	if !slices.Contains(freeTextKeys, key) {
		if strangeTag {
			in.Warnings.Add(n.Line, errIgnoredTag)
		}
		if err := lookAlikeError("this line", n.Value); err != nil {
			in.hints.Add(n.Line, err)
		}
		return
	}

	secret := key == "secret"
	if strangeTag || secret && tag != "" && n.Tag != "!!str" {
		in.Add(n.Line, fmt.Errorf("%s starts with !, so YAML would drop its first word as a tag; put it in quotes",
			key))
	}
	if n.Anchor != "" && !in.aliased[n] && n.Style&^yaml.TaggedStyle == 0 {
		err := fmt.Errorf("%s starts with &, so YAML drops its first word as an anchor, which nothing refers to; "+
			"put it in quotes, or remove the anchor", key)
		if secret {
			in.Add(n.Line, err)
		} else {
			in.Warnings.Add(n.Line, err)
		}
	}
	if change := changeOf(n, text[len(before):], key); change != "" {
		in.Warnings.Add(n.Line, errors.New(key+" "+change))
	}
	if err := lookAlikeError(key, n.Value); err != nil {
		in.Warnings.Add(n.Line, err)
	}
}

// changeOf says how a value may differ from what its writer meant, or returns "".
// Text is the file from the value on.
func changeOf(n *yaml.Node, text []byte, key string) string {
	// A script or a message may well be a command's argument.
	oneLine := key != "command"
	var written []byte
	switch {
	case n.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0:
		return changeOfBlock(n.Value, oneLine)
	case n.Style&(yaml.DoubleQuotedStyle|yaml.SingleQuotedStyle) != 0:
		written = quotedText.Find(text)
	case bytes.HasPrefix(text, []byte(n.Value)):
		written = text[:len(n.Value)]
	default:
		return "goes on in the next line, which YAML joins to it with a space; check that line's indentation"
	}

	escaped := written
	if key != "secret" {
		escaped = jsonEscapes.ReplaceAll(written, nil)
	}
	switch {
	case n.Style&yaml.DoubleQuotedStyle != 0 && bytes.Contains(escaped, []byte(`\`)):
		return "has a backslash in double quotes, which YAML reads as an escape; to keep it, use single quotes"
	case oneLine && bytes.Contains(written, []byte("\n")):
		return "has quotes that span lines, which YAML joins"
	case len(written) > 0 && gluedComment.Match(text[len(written):]):
		return "ends before the #, which starts a comment; if that is a part of it, put it all in quotes, " +
			"and if not, put a space on each side of the #"
	}
	return ""
}

func changeOfBlock(value string, oneLine bool) string {
	switch {
	case oneLine && strings.HasSuffix(value, "\n"):
		return "ends with a newline, which | and > keep; unless that is meant, write |- or put it in quotes"
	case oneLine && strings.Contains(value, "\n"):
		return "has a newline in it; unless that is meant, write it on one line"
	}
	return ""
}

// AddHints adds to a file's problems what may explain them.
func (r *Reader) AddHints() {
	faulty := map[int]bool{}
	for _, p := range r.listed {
		faulty[p.line] = true
	}
	for _, hint := range r.hints.listed {
		if faulty[hint.line] {
			r.Add(hint.line, hint.err)
		}
	}
	for _, warning := range r.Warnings.listed {
		r.Add(warning.line, fmt.Errorf("warning: %w", warning.err))
	}
}
