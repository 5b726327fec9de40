package ebpf

import (
	"errors"
	"fmt"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const maxKeys = len(bpfKeyring{}.Keys)

// keyStore keeps sessions' keys in the kernel's keyrings. They are written there
// directly, and commands and records name only a keyring's slot. So overwriting a
// keyring leaves no copy in any map.
//
// A keyring is in use, or retired, or free. A retired one has lost its last session,
// but a command that says so may still be waiting.
type keyStore struct {
	rings *growmap.Array[bpfKeyring]

	mu        sync.Mutex
	byContent map[bpfKeyring]*keyring // those in use
	bySession map[int]*keyring        // by the session's slot
	retired   []int
	free      []int
	slots     int // that were ever used
}

type keyring struct {
	content bpfKeyring
	slot    int
	users   int
}

func newKeyStore(rings *growmap.Array[bpfKeyring]) *keyStore {
	return &keyStore{rings: rings, byContent: map[bpfKeyring]*keyring{}, bySession: map[int]*keyring{}}
}

// acquire returns the keyring for auth, or nil if it has no keys. The caller
// assigns or releases it.
func (k *keyStore) acquire(auth wire.Auth) (*keyring, error) {
	if auth.Type == wire.NoAuth {
		return nil, nil
	}
	if len(auth.Keys) > maxKeys {
		return nil, fmt.Errorf("having %d keys is %w by the ebpf HAL, which takes %d",
			len(auth.Keys), hal.ErrUnsupported, maxKeys)
	}
	content := encodeKeys(auth)
	k.mu.Lock()
	defer k.mu.Unlock()
	ring := k.byContent[content]
	if ring == nil {
		slot, err := k.storeLocked(&content)
		if err != nil {
			return nil, fmt.Errorf("store the session's keys: %w", err)
		}
		ring = &keyring{content: content, slot: slot}
		k.byContent[content] = ring
	}
	ring.users++
	return ring, nil
}

func (k *keyStore) storeLocked(content *bpfKeyring) (slot int, err error) {
	if len(k.free) == 0 {
		if k.slots == growmap.MaxChunks*growmap.ChunkSize {
			return 0, fmt.Errorf("the ebpf HAL has %w for keys", hal.ErrFull)
		}
		if err := k.rings.Grow(k.slots/growmap.ChunkSize + 1); err != nil {
			return 0, err
		}
		k.free = append(k.free, k.slots)
		k.slots++
	}
	slot = k.free[len(k.free)-1]
	if err := k.rings.Put(slot, content); err != nil {
		return 0, err
	}
	k.free = k.free[:len(k.free)-1]
	return slot, nil
}

// assign makes ring, which may be nil, that of a session whose command has been queued.
// It reports whether that retires another.
func (k *keyStore) assign(session int, ring *keyring) (retired bool) {
	k.mu.Lock()
	old := k.bySession[session]
	delete(k.bySession, session)
	if ring != nil {
		k.bySession[session] = ring
	}
	k.mu.Unlock()
	return k.release(old)
}

// of returns the keys that a session was last assigned.
func (k *keyStore) of(session int) wire.Auth {
	k.mu.Lock()
	defer k.mu.Unlock()
	if ring := k.bySession[session]; ring != nil {
		return decodeKeys(&ring.content)
	}
	return wire.Auth{}
}

// release undoes acquire, and reports whether that retires the keyring.
func (k *keyStore) release(ring *keyring) (retired bool) {
	if ring == nil {
		return false
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	ring.users--
	if ring.users > 0 {
		return false
	}
	delete(k.byContent, ring.content)
	ring.content = bpfKeyring{}
	k.retired = append(k.retired, ring.slot)
	return true
}

// wipeRetired overwrites the retired keyrings, once drain has seen the commands carried out.
func (k *keyStore) wipeRetired(drain func() bool) error {
	k.mu.Lock()
	slots := k.retired
	k.retired = nil
	k.mu.Unlock()
	if len(slots) == 0 {
		return nil
	}
	err := errors.New("the pacer takes no commands")
	if drained := drain(); drained {
		// First for the pacer to finish the last command, and then for the receive
		// programs that began before that. One of them might check a half-wiped key.
		err = errors.Join(k.rings.AwaitPrograms(), k.rings.AwaitPrograms())
	}
	for i := 0; i < len(slots) && err == nil; i++ {
		err = k.rings.Put(slots[i], &bpfKeyring{})
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if err != nil {
		k.retired = append(k.retired, slots...)
		return fmt.Errorf("wipe keys that are no longer used: %w", err)
	}
	k.free = append(k.free, slots...)
	return nil
}

// adopt reads the keyrings of an earlier agent, and returns the keys by slot. It is
// given the slot of each survivor's keyring, by the survivor's own. All others are retired.
func (k *keyStore) adopt(ringOf map[int]int) (map[int]wire.Auth, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	users := map[int][]int{}
	for session, slot := range ringOf {
		users[slot] = append(users[slot], session)
	}
	auths := map[int]wire.Auth{}
	k.slots = k.rings.Chunks() * growmap.ChunkSize
	for slot := k.slots - 1; slot >= 0; slot-- {
		ring := &keyring{slot: slot, users: len(users[slot])}
		if err := k.rings.Get(slot, &ring.content); err != nil {
			return nil, err
		}
		switch {
		case ring.users > 0:
			k.byContent[ring.content] = ring
			auths[slot] = decodeKeys(&ring.content)
		case ring.content == bpfKeyring{}:
			k.free = append(k.free, slot)
		default:
			k.retired = append(k.retired, slot)
		}
		for _, session := range users[slot] {
			k.bySession[session] = ring
		}
	}
	return auths, nil
}

func encodeKeys(auth wire.Auth) bpfKeyring {
	ring := bpfKeyring{Type: uint32(auth.Type), Count: uint32(len(auth.Keys))}
	for i, key := range auth.Keys {
		ring.Keys[i].Id = key.ID
		ring.Keys[i].Len = uint8(copy(ring.Keys[i].Secret[:], key.Secret))
	}
	return ring
}

func decodeKeys(ring *bpfKeyring) wire.Auth {
	auth := wire.Auth{Type: wire.AuthType(ring.Type)}
	for _, key := range ring.Keys[:ring.Count] {
		auth.Keys = append(auth.Keys, wire.Key{ID: key.Id, Secret: wire.Secret(key.Secret[:key.Len])})
	}
	return auth
}
