package growmap

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// indexGrowth is the factor by which a full index grows.
const indexGrowth = 4

// An Index is a hash table of numbers in the kernel. Only the agent writes it, so a
// bigger copy can take its place at any time. Any goroutine may use it.
type Index[K comparable] struct {
	outer *ebpf.Map
	spec  *ebpf.MapSpec // of the first table

	mu    sync.Mutex
	table *ebpf.Map
}

// Open finds the table in outer, or makes the first.
func (x *Index[K]) Open(outer *ebpf.Map, spec *ebpf.MapSpec) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.outer = outer
	x.spec = spec.InnerMap
	err := outer.Lookup(uint32(0), &x.table)
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return x.replaceLocked(x.spec.MaxEntries, nil, nil)
	}
	return err
}

// Put sets a key, and grows the table if it is full.
func (x *Index[K]) Put(key K, value uint32) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	err := x.table.Put(&key, &value)
	if !errors.Is(err, unix.E2BIG) {
		return err
	}
	keys, values, err := ReadHash[K](x.table)
	if err != nil {
		return err
	}
	return x.replaceLocked(indexGrowth*x.table.MaxEntries(), append(keys, key), append(values, value))
}

// Remove deletes a key, if it is there.
func (x *Index[K]) Remove(key K) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	return IgnoreAbsent(x.table.Delete(&key))
}

// RemoveIf deletes a key if it has the given value.
func (x *Index[K]) RemoveIf(key K, value uint32) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	var have uint32
	if err := x.table.Lookup(&key, &have); err != nil || have != value {
		return IgnoreAbsent(err)
	}
	return x.table.Delete(&key)
}

// KeepOnly deletes all keys but the live ones.
func (x *Index[K]) KeepOnly(live map[K]bool) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	keys, _, err := ReadHash[K](x.table)
	for _, key := range keys {
		if !live[key] {
			err = errors.Join(err, x.table.Delete(&key))
		}
	}
	return err
}

// ReadHash returns all that a hash table of numbers holds.
func ReadHash[K any](table *ebpf.Map) (keys []K, values []uint32, err error) {
	keys = make([]K, table.MaxEntries()+1)
	values = make([]uint32, len(keys))
	n, err := table.BatchLookup(new(ebpf.MapBatchCursor), keys, values, nil)
	return keys[:n], values[:n], IgnoreAbsent(err) // that error marks the end
}

// replaceLocked gives the programs a new table, in one step.
func (x *Index[K]) replaceLocked(size uint32, keys []K, values []uint32) error {
	spec := x.spec.Copy()
	spec.MaxEntries = size
	table, err := ebpf.NewMap(spec)
	if err == nil && len(keys) > 0 {
		_, err = table.BatchUpdate(keys, values, nil)
	}
	if err == nil {
		err = x.outer.Put(uint32(0), table)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("make %s a table of %d: %w", spec.Name, size, err), table.Close())
	}
	_ = x.table.Close() // it is only let go of
	x.table = table
	return nil
}

// Close lets go of the table.
func (x *Index[K]) Close() {
	x.mu.Lock()
	defer x.mu.Unlock()
	_ = x.table.Close() // it is only let go of
}
