package ebpf

import (
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
)

// These are CHUNK_SIZE, CHUNKS and CHUNK_GROUPS of bpf/layout.h.
const (
	chunkSize   = 1024
	maxChunks   = 256
	chunkGroups = 32
)

// A chunked is an array in the kernel that grows by whole maps, and never
// shrinks. One goroutine at a time may grow it, and any may read or write.
type chunked[V any] struct {
	outer  *ebpf.Map
	spec   *ebpf.MapSpec // of a chunk
	chunks [maxChunks]atomic.Pointer[ebpf.Map]
	count  int
}

// open finds the chunks that outer has already.
func (c *chunked[V]) open(outer *ebpf.Map, spec *ebpf.MapSpec) error {
	c.outer = outer
	c.spec = spec.InnerMap
	for c.count < maxChunks {
		var chunk *ebpf.Map
		if err := outer.Lookup(uint32(c.count), &chunk); err != nil {
			return ignoreAbsent(err)
		}
		c.chunks[c.count].Store(chunk)
		c.count++
	}
	return nil
}

// grow adds chunks until there are at least count. The kernel waits some 10 ms after each,
// and far longer on a busy host. So it adds a quarter more than it has, all at once.
func (c *chunked[V]) grow(count int) error {
	if c.count >= count {
		return nil
	}
	added := make([]*ebpf.Map, min(max(count, c.count+c.count/4), maxChunks)-c.count)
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
	if err := together(steps...); err != nil {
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

func (c *chunked[V]) get(slot int, value *V) error {
	chunk := c.chunks[slot/chunkSize].Load()
	if chunk == nil {
		return ebpf.ErrKeyNotExist
	}
	return chunk.Lookup(uint32(slot%chunkSize), value)
}

// put overwrites a value in place. A program that reads it meanwhile may see half of each.
func (c *chunked[V]) put(slot int, value *V) error {
	chunk := c.chunks[slot/chunkSize].Load()
	if chunk == nil {
		return ebpf.ErrKeyNotExist
	}
	return chunk.Put(uint32(slot%chunkSize), value)
}

// awaitPrograms returns once every program that is running now has ended. The kernel
// waits for that whenever a map of maps is written.
func (c *chunked[V]) awaitPrograms() error {
	return c.outer.Put(uint32(0), c.chunks[0].Load())
}

func (c *chunked[V]) close() {
	for i := range c.count {
		_ = c.chunks[i].Load().Close() // it is only let go of
	}
}
