package gnmi

import (
	gpb "github.com/openconfig/gnmi/proto/gnmi"
)

// A document writes a Get's updates from leaves that come in order. A leaf that
// was asked for by itself is one update. In JSON, so is each subtree.
type document struct {
	b        []byte
	encoding gpb.Encoding
	omitted  bool // there is data below the depth that was asked for

	// While a subtree is open: where its fields began, how deep its root is, and
	// the path to the innermost open object.
	inTree              bool
	update, typed, json int
	root                int
	steps               []step
	keys                [2]string
}

func (d *document) addLeaf(head []byte, p *pick, v value) {
	if v.kind != absent {
		d.endTree()
		d.b = appendUpdate(d.b, head, p.tail, v, d.encoding)
	}
}

// omit leaves out a leaf that is too deep. It still shows that the node which was asked for
// exists, so in JSON that node is at least an empty object.
func (d *document) omit(p *pick, keys [2]string, v value) {
	if v.kind == absent {
		return
	}
	d.omitted = true
	if d.encoding == gpb.Encoding_PROTO {
		return
	}
	root := p.steps[:p.depth]
	if !d.inTree || d.root != p.depth || d.sharedSteps(root, keys) < d.root {
		d.endTree()
		d.beginTree(root, keys)
	}
}

// sharedSteps returns how many of a path's first steps lead to objects that are open.
func (d *document) sharedSteps(steps []step, keys [2]string) (shared int) {
	for shared < min(len(steps), len(d.steps)) && d.sameEntry(shared, steps[shared], keys) {
		shared++
	}
	return shared
}

func (d *document) addToTree(p *pick, keys [2]string, v value) {
	if v.kind == absent {
		return
	}
	parents := p.steps[:len(p.steps)-1]
	shared := d.sharedSteps(parents, keys)
	if !d.inTree || shared < d.root || p.depth != d.root {
		d.endTree()
		d.beginTree(p.steps[:p.depth], keys)
		shared = p.depth
	}
	// The next entry of a list goes into the same array.
	sameList := shared < min(len(parents), len(d.steps)) && parents[shared] == d.steps[shared]
	for depth := len(d.steps) - 1; depth >= shared; depth-- {
		d.b = append(d.b, '}')
		if d.steps[depth].key != "" && (depth > shared || !sameList) {
			d.b = append(d.b, ']')
		}
	}
	d.steps = parents
	d.keys = keys
	for depth := shared; depth < len(parents); depth++ {
		switch s := parents[depth]; {
		case depth == shared && sameList:
			d.b = append(d.b, ',')
		case s.key != "":
			d.member(p.steps, depth)
			d.b = append(d.b, '[')
		default:
			d.member(p.steps, depth)
		}
		d.beginObject(parents[:depth+1], keys)
	}
	if p.class != listKey { // which beginObject wrote
		d.member(p.steps, len(parents))
		d.b = v.appendJSON(d.b, d.encoding == gpb.Encoding_JSON_IETF)
	}
}

func (d *document) sameEntry(depth int, s step, keys [2]string) bool {
	return d.steps[depth].name == s.name && (s.key == "" || d.keys[s.level] == keys[s.level])
}

// member writes the name of steps[depth]. RFC 7951 wants its module at the top,
// and wherever that changes.
func (d *document) member(steps []step, depth int) {
	if d.b[len(d.b)-1] != '{' {
		d.b = append(d.b, ',')
	}
	d.b = append(d.b, '"')
	s := steps[depth]
	if d.encoding == gpb.Encoding_JSON_IETF && (depth == d.root || s.module != steps[depth-1].module) {
		d.b = append(append(d.b, s.module...), ':')
	}
	d.b = append(append(d.b, s.name...), '"', ':')
}

// beginObject opens the object at a path, with its key if it is a list's entry.
func (d *document) beginObject(steps []step, keys [2]string) {
	d.b = append(d.b, '{')
	if n := len(steps); n > 0 && steps[n-1].key != "" {
		list := steps[n-1]
		d.member(append(steps[:n:n], step{name: list.key, module: list.module}), n)
		d.b = appendJSONString(d.b, keys[list.level])
	}
}

func (d *document) beginTree(root []step, keys [2]string) {
	d.inTree = true
	d.root = len(root)
	d.steps = root
	d.keys = keys
	d.b, d.update = beginField(d.b, notificationUpdate)
	d.b = appendBytes(d.b, updatePath, appendElems(nil, root, keys))
	d.b, d.typed = beginField(d.b, updateValue)
	d.b, d.json = beginField(d.b, jsonField(d.encoding))
	d.beginObject(root, keys)
}

func (d *document) endTree() {
	if !d.inTree {
		return
	}
	for depth := len(d.steps) - 1; depth >= d.root; depth-- {
		d.b = append(d.b, '}')
		if d.steps[depth].key != "" {
			d.b = append(d.b, ']')
		}
	}
	d.b = endField(endField(endField(append(d.b, '}'), d.json), d.typed), d.update)
	d.inTree = false
	d.steps = nil
}
