// Package growmap has BPF maps that grow while programs use them: an array that gains
// chunks, and a hash table that is replaced by a bigger copy. Each lives in a map of maps.
package growmap

import (
	"errors"
	"sync"

	"github.com/cilium/ebpf"
)

// Together runs steps at once, so that their waits for the kernel overlap.
func Together(steps ...func() error) error {
	errs := make([]error, len(steps))
	var running sync.WaitGroup
	for i, step := range steps {
		running.Go(func() { errs[i] = step() })
	}
	running.Wait()
	return errors.Join(errs...)
}

// IgnoreAbsent returns nil for the error that says a key is not there.
func IgnoreAbsent(err error) error {
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}
