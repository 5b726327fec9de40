package ebpf

import (
	"errors"
	"fmt"
	"maps"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"github.com/vishvananda/netlink"

	"github.com/bfd-agent/bfd-agent/hal/internal/tchook"
)

//go:generate sh bpf/generate

// layoutVersion names the shape and meaning of the maps. An agent reads it from the name
// of the pacer's program, or of its classic filter. It carries on with maps of its own
// version, and copies those of an earlier one; see upgrade.
const layoutVersion = 2

var errUnknownLayout = errors.New("their map layout is not this version's")

// load loads the programs, on the given maps if there are any.
func load(spec *ebpf.CollectionSpec, inherited map[string]*ebpf.Map) (*bpfObjects, error) {
	_ = rlimit.RemoveMemlock() // only old kernels need it, and loading says if it mattered
	spec.Programs[bpfProgBfdPace].Name = pacerProgramName(layoutVersion)
	if tchook.Best() != (tchook.TCX{}) {
		if err := spec.Variables["consumed"].Set(int32(netlink.TC_ACT_STOLEN)); err != nil {
			return nil, err
		}
	}
	if inherited != nil {
		shared := sharedMaps(spec)
		for name, want := range shared {
			if have := inherited[name]; have == nil || want.Compatible(have) != nil {
				return nil, fmt.Errorf("map %s: %w", name, errUnknownLayout)
			}
		}
		for name, m := range inherited {
			if shared[name] == nil {
				_ = m.Close() // it is only let go of
				delete(inherited, name)
			}
		}
	}
	objects := &bpfObjects{}
	if err := spec.LoadAndAssign(objects, &ebpf.CollectionOptions{MapReplacements: inherited}); err != nil {
		return nil, err
	}
	// The pacer's program is the root from which the next agent finds every map.
	for _, m := range []*ebpf.Map{
		objects.BfdHints, objects.BfdById, objects.BfdByPath, objects.BfdVrfs,
		objects.BfdRecords, objects.BfdDrops, objects.BfdSum,
	} {
		if err := objects.BfdPace.BindMap(m); err != nil {
			_ = objects.Close()
			return nil, err
		}
	}
	return objects, nil
}

// sharedMaps returns the maps that pass from one agent to the next: all but the constants, and the effort.
func sharedMaps(spec *ebpf.CollectionSpec) map[string]*ebpf.MapSpec {
	shared := maps.Clone(spec.Maps)
	delete(shared, ".rodata")
	delete(shared, ".bss")
	return shared
}

// mapsOf opens the maps of a running program. It needs CAP_SYS_ADMIN.
func mapsOf(id ebpf.ProgramID) (map[string]*ebpf.Map, error) {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil, err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	ids, _ := info.MapIDs()
	found := map[string]*ebpf.Map{}
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			closeMaps(found)
			return nil, err
		}
		info, err := m.Info()
		if err != nil {
			closeMaps(found)
			return nil, errors.Join(err, m.Close())
		}
		found[info.Name] = m
	}
	return found, nil
}

func closeMaps(all map[string]*ebpf.Map) {
	for _, m := range all {
		_ = m.Close()
	}
}
