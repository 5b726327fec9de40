package gnmi

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/openconfig/goyang/pkg/yang"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func modelLeaves(t *testing.T) map[string]*yang.Entry {
	modules := yang.NewModules()
	upstream := labtest.OpenConfig(t)
	modules.AddPath(upstream)
	files, _ := filepath.Glob("../../../yang/*.yang")
	for _, file := range append(files, upstream+"/openconfig-bfd.yang") {
		labtest.Must(t, modules.Read(file))
	}
	if errs := modules.Process(); len(errs) > 0 {
		t.Fatal(errs)
	}
	for _, served := range supportedModels()[1:] {
		if revision := modules.Modules[served.GetName()].Current(); revision != served.GetVersion() {
			t.Errorf("%v has the revision %s", served, revision)
		}
	}
	leaves := map[string]*yang.Entry{}
	var walk func(string, *yang.Entry)
	walk = func(at string, e *yang.Entry) {
		module, err := e.InstantiatingModule()
		labtest.Must(t, err)
		at += "/" + module + ":" + e.Name
		if e.Dir == nil {
			leaves[at] = e
		}
		for _, child := range e.Dir {
			walk(at, child)
		}
	}
	walk("", yang.ToEntry(modules.Modules[openconfigModule]).Dir["bfd"])
	return leaves
}

// fullRecord has a value for every leaf.
func fullRecord(t *testing.T) *record {
	entry, err := config.ParseSession(config.Values{
		"peer":                      "192.0.2.2",
		"description":               "d",
		"local":                     "192.0.2.1",
		"vrf":                       "red",
		"multihop":                  "true",
		"min-ttl":                   "1",
		"local-discriminator":       "1",
		"remote-discriminator":      "2",
		"tx":                        "1s",
		"rx":                        "1s",
		"multiplier":                "3",
		"role":                      "passive",
		"shutdown":                  "true",
		"pad-to":                    "99",
		"dscp":                      "0",
		"host-stack":                "true",
		"profile":                   "p",
		"control-plane-independent": "true",
		"micro-bfd":                 "false",
		"auth-type":                 "meticulous-keyed-md5",
		"auth-key-id":               "1",
		"auth-secret":               "x",
	})
	labtest.Must(t, err)
	c, err := config.Parse("f.yaml", []byte("interfaces: [{name: e, unsolicited: {from: [10.0.0.0/8], max: 1}}]"))
	labtest.Must(t, err)
	entry.Unsolicited = c.Interfaces[0].Unsolicited
	entry.Path.Interface = "e"
	entry.Path.Member = "m"
	now := time.Now()
	s := &status.Status{
		Name:     "n",
		Path:     entry.Path,
		Location: &hal.Location{Backend: "b", Note: "n", Detail: "d", Stack: "s"},
		AuthType: wire.KeyedSHA1,
		KeyIDs:   "\x00",
		Demand: &status.Demand{
			Clients:         []status.Client{{Name: "c", Protocol: "BGP"}},
			Profiles:        []string{"p"},
			UnknownProfiles: []string{"q"},
		},
		Tally: status.Tally{Since: now, LastFailure: now},
	}
	s.Remote.MyDiscriminator = 1
	return &record{
		row: row{
			keys:   [2]string{"e", "1"},
			config: c,
			entry:  entry,
			status: s,
			usage: &hal.Usage{Capabilities: hal.Capabilities{Capacity: 1}, Problem: "p",
				Load: hal.Load{Measured: true}},
		},
		version:   "v",
		effective: *entry,
		counted:   true,
		counters: hal.Counters{
			Dropped: 1, LastSent: now, LastReceived: now, Loss: hal.Loss{Counted: true}, HasPeerKeyID: true,
		},
	}
}

func TestTheServedLeavesAreThoseOfTheModels(t *testing.T) {
	unserved := modelLeaves(t)
	r := fullRecord(t)
	for _, l := range newSchema().leaves {
		at := ""
		for _, s := range l.steps {
			at += "/" + s.module + ":" + s.name
		}
		e := unserved[at]
		delete(unserved, at)
		if e == nil {
			t.Errorf("%s is in no model, or is served twice", at)
			continue
		}
		if l.class != listKey && e.ReadOnly() == (l.class == configured) {
			t.Errorf("%s is read-only in one and not in the other", at)
		}
		want, special := map[yang.TypeKind]valueKind{
			yang.Ybool:   boolKind,
			yang.Yuint8:  uint32Kind,
			yang.Yuint16: uint32Kind,
			yang.Yuint32: uint32Kind,
			yang.Yuint64: uint64Kind,
		}[e.Type.Kind]
		switch {
		case l.binding != nil && l.binding.Secret:
			want = absent
		case e.Type.Kind == yang.Yidentityref:
			want = identityKind
		case e.IsLeafList():
			want = listKind
		case !special:
			want = textKind
		}
		got := l.get(r)
		if got.kind != want || e.Type.Kind == yang.Yenum && !e.Type.Enum.IsDefined(got.text) {
			t.Errorf("%s is %+v, and its type %s", at, got, e.Type.Name)
		}
		for name, names := range map[string][]string{
			"session-state": stateNames[:], "local-diagnostic-code": diagnosticNames[:9],
		} {
			if e.Name == name && !slices.Equal(slices.Sorted(slices.Values(names)), e.Type.Enum.Names()) {
				t.Errorf("%s has the values %v", at, e.Type.Enum.Names())
			}
		}
	}
	for at := range unserved {
		t.Errorf("%s is not served", at)
	}
}
