/* The maps, and all that is stored in them.
 *
 * A running kernel keeps these across agents. Any change to their meaning or
 * shape needs a new layoutVersion in ../programs.go.
 */
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define CAPACITY 16384
#define GROUP_SIZE 32
#define GROUPS (CAPACITY / GROUP_SIZE)
#define LATENESS_BUCKETS 10

#define US 1000ULL
#define MS (1000 * US)
#define SECOND (1000 * MS)
#define NEVER 0x7fffffffffffffffULL

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum state { ADMIN_DOWN, DOWN, INIT, UP };

enum { FLAG_MULTIPOINT = 0x01, FLAG_AUTH = 0x04, FLAG_POLL = 0x20 };
enum { DIAG_NEIGHBOR_DOWN = 3, DIAG_ADMIN_DOWN = 7 };

/* As wire.Discard. */
enum discard {
	ACCEPTED,
	BAD_VERSION,
	BAD_LENGTH,
	ZERO_MULTIPLIER,
	MULTIPOINT_SET,
	ZERO_MY_DISCRIMINATOR,
	ZERO_YOUR_DISCRIMINATOR,
	UNKNOWN_DISCRIMINATOR,
	NO_SESSION,
	WRONG_DISCRIMINATOR,
	BAD_TTL,
	BAD_CHECKSUM,
	AUTH_MISMATCH,
	DISCARDS
};

/* As hal.EventKind. */
enum { RECEIVED = 1, EXPIRED = 2, ABANDONED = 5 };

/* An event of no session, for the HAL itself: the token is overdue. */
enum { STALLED = 255 };

/* A Control packet's mandatory section, as on the wire (RFC 5880 §4.1). */
union control {
	__u8 bytes[24];
	__u64 words[3];
	struct {
		__u8 version_diag, state_flags, multiplier, length;
		__be32 my_discriminator, your_discriminator;
		__be32 desired_min_tx, required_min_rx, required_min_echo_rx;
	};
};

/* As paths.Key. An IPv4 address fills the first four bytes. */
struct path_key {
	__u8 peer[16], local[16];
	__u32 scope;
	__u16 port;
	__u16 ipv6;
} __attribute__((aligned(8)));

/* As pace.Window. */
struct window {
	__u64 earliest, width, grid_bits;
};

/* What the agent has asked of a session. All zero for a free slot. */
struct program {
	struct path_key key;
	union control packet;
	__u64 detection;
	__u32 epoch;
	__be32 peer_discriminator;
	__u32 ifindex; /* zero while it cannot send */
	__u16 header_sum; /* of the pseudo-header and UDP header, in host order */
	__u16 frame_len;
	__u8 min_ttl;
	__u8 pad[7];
	struct window window;
	__u8 header[64]; /* Ethernet, IP and UDP */
	union control fallback;
	struct window fallback_window;
};

struct event {
	__u64 time;
	union control packet;
	__be32 discriminator;
	__u32 epoch;
	__u8 kind;
	__u8 pad[7];
};

enum report { UNREPORTED, REPORTING, REPORTED };

/* Only the pacer writes the program, so it reads that without the lock. */
struct session {
	/* Under the lock. */
	struct bpf_spin_lock lock;
	__u32 failures; /* latched while ahead of program.epoch */
	union control last;
	__u64 last_rx, received, longest_silence;
	__u64 stretch; /* the detection time by the last packet alone */
	__u8 steady; /* the previous packet was the expected one, while Up */
	__u8 outstanding; /* events since the last program */
	__u8 report;
	__u8 last_discard;

	/* The pacer's own. */
	__u8 announced; /* the latched failure has been sent */
	__u8 farewells;
	__u8 pad[2];
	__u64 last_tx, next_tx, sent, sent_at;
	__u64 watch_from; /* when the detection time was last set or shortened */
	struct program program;
	__u64 graced_for; /* the deadline that was already put off once */

	/* Under the lock, and seldom used. */
	__u64 raise_clock, dropped, dropped_at;
	struct event failure;
};

/* One time for each session. A sweep skips groups with nothing due. */
struct group {
	__u64 due[GROUP_SIZE];
};

enum { INSTALL = 1, SEND = 2, REMOVE = 3 };

/* The agent changes sessions only by command, so nothing is ever half written,
 * and its packets keep their order with the periodic ones.
 */
struct command {
	__u32 verb, slot;
	union control packet; /* to send, or to expect */
	struct program program;
};

/* Written by the agent alone. */
struct agent {
	__u64 deadline; /* when to give up on hearing from it */
	__u32 shaper; /* its ifindex */
	__u32 pad;
};

/* Written by the pacer, under its lock. */
struct clock {
	__u64 wake_by; /* when the token is due; zero if there is none */
	__u64 seeded_at; /* written by the receive program */
	__u64 lateness[LATENESS_BUCKETS], lateness_sum;
	__u32 locked;
	__u32 generation; /* of the one token that may go round unshaped */
	__u32 running; /* that token is under way */
	__u32 groups; /* in use */
	__u32 cursor, sends;
	__u64 now, next, woke, grace_until, alarm_at;
	__u64 earliest[GROUPS];
	struct command command;
};

/* The agent's own record of a session, for the next agent. */
struct record {
	__u8 bytes[448];
};

#define ARRAY(name, value_type, n)                \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(max_entries, n);           \
		__type(key, __u32);               \
		__type(value, value_type);        \
	} name SEC(".maps")

#define HASH(name, key_type, value_type, n)           \
	struct {                                      \
		__uint(type, BPF_MAP_TYPE_HASH);      \
		__uint(max_entries, n);               \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__type(key, key_type);                \
		__type(value, value_type);            \
	} name SEC(".maps")

/* The slot last seen with each value of a discriminator's low bits. It is only a
 * hint, but saves the cache misses of the hash table.
 */
struct hints {
	__u16 slots[1 << 16];
};

ARRAY(bfd_hints, struct hints, 1);
ARRAY(bfd_sessions, struct session, CAPACITY);
ARRAY(bfd_groups, struct group, GROUPS);
ARRAY(bfd_clock, struct clock, 1);
ARRAY(bfd_agent, struct agent, 1);
ARRAY(bfd_drops, __u64, DISCARDS);

HASH(bfd_by_id, __be32, __u32, CAPACITY); /* to slot */
HASH(bfd_by_path, struct path_key, __u32, CAPACITY); /* to slot */
HASH(bfd_vrfs, __u32, __u32, 65536); /* ifindex to that of its VRF */
HASH(bfd_records, __u32, struct record, CAPACITY);

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(max_entries, 2048);
	__type(value, struct command);
} bfd_commands SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} bfd_events SEC(".maps");

static __always_inline void *element(void *map, __u32 index)
{
	return bpf_map_lookup_elem(map, &index);
}
