package ebpf

import (
	"errors"

	"github.com/cilium/ebpf"

	"github.com/bfd-agent/bfd-agent/platform"
)

// removeStrays is removeAll for what no backend has adopted, as when the pacer was deleted or
// is of a later release. It also wipes the keys, which it finds by way of the programs.
func removeStrays(network *platform.Network) error {
	programs := map[ebpf.ProgramID]bool{}
	if running, err := findPacer(); err == nil {
		programs[running.id] = true
	}
	for link := range network.Links() {
		// removeAll meets the same errors.
		ours, _ := tcx{}.find(hook{link.Index, ingress})
		closeAttached(ours)
		for _, p := range ours {
			programs[p.id] = true
		}
		filters, _ := classic{}.list(hook{link.Index, ingress})
		for _, filter := range filters.ours {
			programs[ebpf.ProgramID(filter.Id)] = true
		}
	}
	var keyrings []*ebpf.Map
	for id := range programs {
		maps, _ := mapsOf(id) // it has gone, or we have no right to its keys
		defer closeMaps(maps)
		if m := maps[bpfMapBfdKeyrings]; m != nil {
			keyrings = append(keyrings, m)
		}
	}
	err := removeAll(network)
	for _, m := range keyrings {
		err = errors.Join(err, wipeChunks(m))
	}
	return err
}

// wipeChunks overwrites the arrays in a map of maps, whatever their layout.
func wipeChunks(outer *ebpf.Map) error {
	for i := range outer.MaxEntries() {
		var chunk *ebpf.Map
		if err := outer.Lookup(i, &chunk); err != nil {
			return ignoreAbsent(err)
		}
		zeros := make([]byte, chunk.ValueSize())
		var err error
		for slot := uint32(0); slot < chunk.MaxEntries() && err == nil; slot++ {
			err = chunk.Put(slot, zeros)
		}
		if err := errors.Join(err, chunk.Close()); err != nil {
			return err
		}
	}
	return nil
}
