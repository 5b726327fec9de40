package growmap

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
)

// These are CHUNK_SIZE and CHUNKS of ../../ebpf/bpf/layout.h.
const (
	ChunkSize = 1024
	MaxChunks = 256
)

// An Array is an array in the kernel that grows by whole maps, and never
// shrinks. One goroutine at a time may grow it, and any may read or write.
type Array[V any] struct {
	outer  *ebpf.Map
	spec   *ebpf.MapSpec // of a chunk
	chunks [MaxChunks]atomic.Pointer[ebpf.Map]
	count  int
}

// Open finds the chunks that outer has already.
func (c *Array[V]) Open(outer *ebpf.Map, spec *ebpf.MapSpec) error {
	c.outer = outer
	c.spec = spec.InnerMap
	for c.count < MaxChunks {
		var chunk *ebpf.Map
		if err := outer.Lookup(uint32(c.count), &chunk); err != nil {
			return IgnoreAbsent(err)
		}
		c.chunks[c.count].Store(chunk)
		c.count++
	}
	return nil
}

// Grow adds chunks until there are at least count. The kernel waits some 10 ms after each,
// and far longer on a busy host. So it adds a quarter more than it has, all at once.
func (c *Array[V]) Grow(count int) error {
	if c.count >= count {
		return nil
	}
	added := make([]*ebpf.Map, min(max(count, c.count+c.count/4), MaxChunks)-c.count)
	var steps []func() error
	for i := range added {
		steps = append(steps, func() (err error) {
			added[i], err = ebpf.NewMap(c.spec)
			if err != nil {
				return err
			}
			return c.outer.Put(uint32(c.count+i), added[i])
		})
	}
	if err := Together(steps...); err != nil {
		for _, chunk := range added {
			_ = chunk.Close() // one that is in the outer map is empty, and will be replaced
		}
		return fmt.Errorf("add to the map %s: %w", c.spec.Name, err)
	}
	for _, chunk := range added {
		c.chunks[c.count].Store(chunk)
		c.count++
	}
	return nil
}

// Chunks returns how many it has. It is for the goroutine that grows it.
func (c *Array[V]) Chunks() int { return c.count }

// Get reads a value.
func (c *Array[V]) Get(slot int, value *V) error {
	chunk := c.chunks[slot/ChunkSize].Load()
	if chunk == nil {
		return ebpf.ErrKeyNotExist
	}
	return chunk.Lookup(uint32(slot%ChunkSize), value)
}

// Put overwrites a value in place. A program that reads it meanwhile may see half of each.
func (c *Array[V]) Put(slot int, value *V) error {
	chunk := c.chunks[slot/ChunkSize].Load()
	if chunk == nil {
		return ebpf.ErrKeyNotExist
	}
	return chunk.Put(uint32(slot%ChunkSize), value)
}

// AwaitPrograms returns once every program that is running now has ended. The kernel
// waits for that whenever a map of maps is written.
func (c *Array[V]) AwaitPrograms() error {
	return c.outer.Put(uint32(0), c.chunks[0].Load())
}

// Close lets go of the chunks.
func (c *Array[V]) Close() {
	for i := range c.count {
		_ = c.chunks[i].Load().Close() // it is only let go of
	}
}

// Wipe overwrites the arrays in a map of maps, whatever their layout.
func Wipe(outer *ebpf.Map) error {
	for i := range outer.MaxEntries() {
		var chunk *ebpf.Map
		if err := outer.Lookup(i, &chunk); err != nil {
			return IgnoreAbsent(err)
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
