/* The maps. Like what layout.h puts into them, they outlast an agent.
 *
 * Those that depend on the number of sessions are maps of maps, which the agent grows
 * while the programs run: it adds a chunk to an array, or puts a bigger copy in the
 * place of a hash table. Nothing that the programs write is ever copied.
 */
#pragma once

#include "layout.h"

#define ARRAY(name, value_type, n)                \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(max_entries, n);           \
		__type(key, __u32);               \
		__type(value, value_type);        \
	} name SEC(".maps")

/* CHUNKS arrays of n values. Being mappable makes each start on a cache line. */
#define CHUNKED(name, value_type, n)                             \
	struct {                                                 \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);        \
		__uint(max_entries, CHUNKS);                     \
		__type(key, __u32);                              \
		__array(values, struct {                         \
			__uint(type, BPF_MAP_TYPE_ARRAY);        \
			__uint(max_entries, n);                  \
			__uint(map_flags, BPF_F_MMAPABLE);       \
			__uint(key_size, sizeof(__u32));         \
			__uint(value_size, sizeof(value_type));  \
		});                                              \
	} name SEC(".maps")

/* One hash table of numbers, with its first size. */
#define INDEX(name, key_type, n)                              \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);     \
		__uint(max_entries, 1);                       \
		__type(key, __u32);                           \
		__array(values, struct {                      \
			__uint(type, BPF_MAP_TYPE_HASH);      \
			__uint(max_entries, n);               \
			__uint(map_flags, BPF_F_NO_PREALLOC); \
			__uint(key_size, sizeof(key_type));   \
			__uint(value_size, sizeof(__u32));    \
		});                                           \
	} name SEC(".maps")

CHUNKED(bfd_sessions, struct session, CHUNK_SIZE);
CHUNKED(bfd_records, struct record, CHUNK_SIZE);
CHUNKED(bfd_keyrings, struct keyring, CHUNK_SIZE);
CHUNKED(bfd_timetables, struct timetable, 1);

INDEX(bfd_by_id, __be32, 2048); /* to slot */
INDEX(bfd_by_path, struct path_key, 2048); /* to slot */
INDEX(bfd_vrfs, __u32, 256); /* ifindex to that of its VRF */

ARRAY(bfd_hints, struct hints, 1);
ARRAY(bfd_locks, struct lock, LOCKS);
ARRAY(bfd_clock, struct clock, 1);
ARRAY(bfd_pause, struct pause, 1);
ARRAY(bfd_agent, struct agent, 1);
ARRAY(bfd_drops, __u64, DISCARDS);

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(max_entries, 1024);
	__type(value, struct command);
} bfd_commands SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 18);
} bfd_events SEC(".maps");

static __always_inline void *element(void *map, __u32 index)
{
	return bpf_map_lookup_elem(map, &index);
}

static __always_inline void *chunk_element(void *chunks, __u32 chunk, __u32 index)
{
	void *map = element(chunks, chunk);

	return map ? element(map, index) : NULL;
}

static __always_inline struct session *session_at(__u32 slot)
{
	return chunk_element(&bfd_sessions, slot / CHUNK_SIZE, slot % CHUNK_SIZE);
}

static __always_inline const struct keyring *keyring_at(__u32 slot)
{
	return chunk_element(&bfd_keyrings, slot / CHUNK_SIZE, slot % CHUNK_SIZE);
}

static __always_inline struct timetable *timetable_of(__u32 chunk)
{
	return chunk_element(&bfd_timetables, chunk, 0);
}

static __always_inline __u32 *look_up(void *index, const void *key)
{
	void *map = element(index, 0);

	return map ? bpf_map_lookup_elem(map, key) : NULL;
}

/* There always is one, but the verifier does not know that. */
static __always_inline struct lock *lock_of(const struct session *s)
{
	return element(&bfd_locks, s->slot % LOCKS);
}
