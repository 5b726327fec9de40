/* All that is stored in the maps. They themselves are in maps.h.
 *
 * A running kernel keeps these across agents. Any change to their meaning or
 * shape needs a new layoutVersion in ../programs.go. Only padding may be put to use
 * without one, where zero means nothing known: that is what earlier programs leave there.
 */
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* Slots come in chunks, which the agent adds as it needs them. Also in ../../internal/growmap. */
#define GROUP_SIZE 32
#define CHUNK_GROUPS 32
#define CHUNK_SIZE (CHUNK_GROUPS * GROUP_SIZE)
#define CHUNKS 256

#define MAX_KEYS 16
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
	AUTH_UNKNOWN_KEY,
	AUTH_FAILED,
	AUTH_REPLAY,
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

/* As wire.AuthType. */
enum { NO_AUTH, SIMPLE_PASSWORD, KEYED_MD5, METICULOUS_KEYED_MD5, KEYED_SHA1, METICULOUS_KEYED_SHA1 };

/* A Control packet with its authentication section (RFC 5880 §4.2 to §4.4). What is
 * past its length is zero.
 */
union message {
	__u8 bytes[56];
	__u32 words32[14];
	__u64 words[7];
	struct {
		union control control;
		__u8 auth_type, auth_len, key_id, reserved;
		__be32 sequence;
		__u32 digest[5];
	};
};

struct key {
	__u8 secret[20]; /* padded with zeros */
	__u8 id, len;
	__u8 pad[2];
} __attribute__((aligned(4)));

/* The only place of secrets. Sessions with the same keys share one. It does not change
 * while any uses it, and is all zero when free. The first key signs.
 */
struct keyring {
	__u32 type, count;
	struct key keys[MAX_KEYS];
};

/* The variables of RFC 5880 §6.8.1. */
struct sequence {
	__u32 next_sent, last_accepted;
	__u64 known_until; /* when bfd.AuthSeqKnown ends */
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
	__u8 auth_type;
	__u8 pad[2];
	__u32 keyring; /* its slot, if there is an auth_type */
	struct window window;
	__u8 header[64]; /* Ethernet, IP and UDP; a tunnel leaves out the first */
	union control fallback;
	struct window fallback_window;
};

struct event {
	__u64 time;
	union control packet;
	__be32 discriminator;
	__u32 epoch;
	__u8 kind;
	/* As hal.Evidence. */
	__u8 dropped, peer_key_id;
	__u8 pad;
	__u16 lost;
	__u8 spare[2];
};

enum report { UNREPORTED, REPORTING, REPORTED };

/* Only the pacer writes the program, so it reads that without the lock. A session is a
 * whole number of cache lines, and what a plain one needs for each packet comes first.
 */
struct session {
	__u32 slot;

	/* Under the lock. */
	__u32 failures; /* latched while ahead of program.epoch */
	union control last;
	__u64 last_rx, received, longest_silence;
	__u8 steady; /* the previous packet was the expected one, while Up */
	__u8 outstanding; /* events since the last program */
	__u8 report;
	__u8 last_discard;

	/* The pacer's own. */
	__u8 announced; /* the latched failure has been sent */
	__u8 farewells;
	__u8 suspected; /* as loss.Estimate; under the lock */
	__u8 pad;
	__u64 last_tx, next_tx, sent, sent_at;
	__u64 watch_from; /* the detection time counts from this, if it is after last_rx */

	__u64 stretch; /* the detection time by the last packet alone; under the lock */
	struct program program;
	__u64 graced_for; /* the deadline that was already put off once */

	/* Under the lock, and seldom used. */
	__u64 raise_clock, dropped, dropped_at;
	struct event failure;

	/* The pacer has sequence.next_sent, and the rest is under the lock. */
	struct sequence sequence;

	/* Without a meticulous type most packets equal the last, and so need no hash. */
	union message last_signed; /* the pacer's own */
	__u64 signed_at;
	union message last_verified; /* under the lock */
	__u32 verified_by; /* the keyring */

	/* As loss.Tally, with the time in seconds; under the lock. */
	__u32 lost, lost_at;
	__u16 lost_in_spell;
	__u8 peer_key_id, has_peer_key_id; /* as in hal.Counters */
};

_Static_assert(sizeof(struct session) % 64 == 0, "a session fills its cache lines");

/* When each session of a chunk is due, and the earliest of each group. A sweep skips
 * the chunks and groups that have nothing due.
 */
struct timetable {
	__u64 earliest[CHUNK_GROUPS];
	__u64 due[CHUNK_GROUPS][GROUP_SIZE];
};

enum { INSTALL = 1, SEND = 2, REMOVE = 3 };

/* The agent changes sessions only by command, so nothing is ever half written,
 * and its packets keep their order with the periodic ones.
 */
struct command {
	__u32 verb, slot;
	union control packet; /* to send, or to expect */
	struct sequence sequence; /* for a new session to start from */
	struct program program;
};

/* Written by the agent alone. */
struct agent {
	__u64 deadline; /* when to give up on hearing from it */
	__u32 shaper; /* its ifindex */
	__u32 shares_packets; /* with the receive programs of an earlier layout, behind ours */
};

/* Written by the pacer, under its lock. */
struct clock {
	__u64 wake_by; /* when the token is due; zero if there is none */
	__u64 seeded_at; /* written by the receive program */
	__u32 dismantled; /* set by the receive program if it finds the shaper deleted */
	__u32 locked;
	__u32 generation; /* of the one token that may go round unshaped */
	__u32 running; /* that token is under way */
	__u32 groups; /* of the chunks in use */
	__u32 cursor; /* the next group of the sweep */
	__u32 sends, sends_in_run; /* in this pass, and since the token last rested */
	__u64 now, next, woke, grace_until, alarm_at;
	__u64 lateness[LATENESS_BUCKETS], lateness_sum;
	__u64 earliest[CHUNKS];
	struct command command;
};

/* As pace.Pause. */
struct pause {
	__u64 end, length;
};

/* The agent's own record of a session, for the next agent. */
struct record {
	__u8 bytes[512];
};

/* The slot last seen with each value of a discriminator's low bits. It is only a
 * hint, but saves the cache misses of the hash table.
 */
struct hints {
	__u32 slots[1 << 15];
};

/* Linux 6.1 allows no lock in a map that is inside another, so sessions share these. */
#define LOCKS 256

struct lock {
	struct bpf_spin_lock spin;
};
