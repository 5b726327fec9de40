/* Authentication (RFC 5880 §6.7). The twin of ../../wire/auth.go. */
#pragma once

#include "digest.h"
#include "failure.h"

#define PASSWORD_AT 27
#define LONGEST_PASSWORD 16
#define LONGEST_MESSAGE (DIGEST_AT + SHA1_LEN)

/* A packet that is not meticulous takes a new sequence number when it changes, and
 * after this long, which bounds the time for which it can be replayed.
 */
#define SIGNATURE_LIFE SECOND

static __always_inline bool same_control(const union control *a, const union control *b)
{
	return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) | (a->words[2] ^ b->words[2]));
}

/* Takes the same time wherever they differ. */
static __always_inline bool same_message(const union message *a, const union message *b)
{
	__u64 difference = 0;

	for (int i = 0; i < sizeof(a->words) / sizeof(a->words[0]); i++)
		difference |= a->words[i] ^ b->words[i];
	asm volatile("" : "+r"(difference));
	return !difference;
}

static __always_inline bool is_meticulous(__u8 type)
{
	return type == METICULOUS_KEYED_MD5 || type == METICULOUS_KEYED_SHA1;
}

static __always_inline __u8 signed_length(__u8 type, const struct key *key)
{
	if (type == SIMPLE_PASSWORD)
		return PASSWORD_AT + key->len;
	return DIGEST_AT + (type >= KEYED_SHA1 ? SHA1_LEN : MD5_LEN);
}

/* Writes the password or the digest into a message that is otherwise complete. */
static __always_inline void seal(union message *m, __u8 type, const struct key *key)
{
	if (type == SIMPLE_PASSWORD) {
		__builtin_memcpy(m->bytes + PASSWORD_AT, key->secret, LONGEST_PASSWORD);
		return;
	}
	__builtin_memcpy(m->digest, __builtin_assume_aligned(key->secret, 4), sizeof(m->digest));
	if (type >= KEYED_SHA1)
		sha1_in_place(m);
	else
		md5_in_place(m);
}

/* Adds the authentication section to m, and reports whether it could. Only the pacer signs. */
static __always_inline bool sign(struct session *s, union message *m, __u64 now)
{
	const struct keyring *ring = keyring_at(s->program.keyring);
	__u8 type = s->program.auth_type;

	if (!ring || ring->type != type)
		return false;
	const struct key *key = &ring->keys[0];
	m->control.state_flags |= FLAG_AUTH;
	m->control.length = signed_length(type, key);
	m->auth_type = type;
	m->auth_len = m->control.length - sizeof(m->control);
	m->key_id = key->id;
	if (type == SIMPLE_PASSWORD) {
		seal(m, type, key);
		return true;
	}
	bool reusable = !is_meticulous(type);
	bool signed_lately = now < s->signed_at + SIGNATURE_LIFE;
	if (reusable && signed_lately && same_control(&m->control, &s->last_signed.control)) {
		*m = s->last_signed;
		return true;
	}
	m->sequence = bpf_htonl(s->sequence.next_sent);
	s->sequence.next_sent++;
	seal(m, type, key);
	if (reusable) {
		s->last_signed = *m;
		s->signed_at = now;
	}
	return true;
}

/* Returns the place of a key in its ring, or MAX_KEYS. */
__noinline __u32 find_key(const struct keyring *ring, __u32 id)
{
	if (!ring)
		return MAX_KEYS;
	for (__u32 i = 0; i < MAX_KEYS && i < ring->count; i++)
		if (ring->keys[i].id == id)
			return i;
	return MAX_KEYS;
}

static __always_inline bool in_window(const struct session *s, const union message *m, __u64 now)
{
	__u32 ahead = bpf_ntohl(m->sequence) - s->sequence.last_accepted;

	if (now >= s->sequence.known_until)
		return true;
	bool repeated = !ahead && is_meticulous(m->auth_type);
	return !repeated && ahead <= 3 * m->control.multiplier;
}

/* Moves the window to an authentic packet, until twice the detection time has passed. */
static __always_inline void move_window_locked(struct session *s, const union message *m, __u64 now)
{
	__u64 interval = MAX(bpf_ntohl(m->control.desired_min_tx), bpf_ntohl(s->program.packet.required_min_rx));

	s->sequence.last_accepted = bpf_ntohl(m->sequence);
	s->sequence.known_until = now + 2 * m->control.multiplier * interval * US;
}

/* Counts the sequence numbers between the last and that of an authentic packet (RFC 9978). */
static __always_inline void count_skipped_locked(struct session *s, const union message *m, __u64 now)
{
	bool listening = s->last_rx && state_of(&s->program.packet) == UP && !latched(s);
	bool was_deaf = !s->steady && s->watch_from > s->last_rx; /* see ../detach.go */

	if (listening && !was_deaf && now < s->sequence.known_until)
		note_lost_locked(s, bpf_ntohl(m->sequence) - s->sequence.last_accepted - 1, now);
}

/* Takes a packet in if it equals the last one that was verified with this keyring. */
static __always_inline bool repeats_last(struct session *s, struct lock *lock, const union message *m,
					 __u32 keyring, __u64 now)
{
	bpf_spin_lock(&lock->spin);
	bool same = in_window(s, m, now) && s->verified_by == keyring && same_message(m, &s->last_verified);
	if (same)
		move_window_locked(s, m, now);
	bpf_spin_unlock(&lock->spin);
	return same;
}

static __always_inline bool is_sealed_with(const union message *m, const struct key *key)
{
	union message expected = *m;

	seal(&expected, m->auth_type, key);
	return same_message(&expected, m);
}

/* Returns an enum discard for a packet of a session that is authenticated. Only an
 * authentic packet moves the window. No packet costs more than one hash, and a bad
 * one uses up nothing that a good one needs, so a flood starves no session.
 */
__noinline int verify(struct session *s, const union message *m, __u64 now)
{
	if (!s || !m)
		return AUTH_FAILED;
	__u32 slot = s->program.keyring;
	const struct keyring *ring = keyring_at(slot);
	struct lock *lock = lock_of(s);
	if (!ring || !lock || !(m->control.state_flags & FLAG_AUTH) || m->auth_type != ring->type)
		return AUTH_MISMATCH;
	if (m->control.length <= PASSWORD_AT || m->auth_len != m->control.length - sizeof(m->control))
		return AUTH_FAILED;
	s->peer_key_id = m->key_id;
	s->has_peer_key_id = true;
	__u64 place = find_key(ring, m->key_id);
	asm volatile("" : "+r"(place));
	if (place >= MAX_KEYS)
		return AUTH_UNKNOWN_KEY;
	const struct key *key = &ring->keys[place];
	if (m->control.length != signed_length(m->auth_type, key))
		return AUTH_FAILED;
	if (m->auth_type == SIMPLE_PASSWORD)
		return is_sealed_with(m, key) ? ACCEPTED : AUTH_FAILED;

	bool reusable = !is_meticulous(m->auth_type);
	if (reusable && repeats_last(s, lock, m, slot, now))
		return ACCEPTED;
	/* This spares a replay the hash, and needs no lock: the check that counts is below. */
	if (!in_window(s, m, now))
		return AUTH_REPLAY;
	if (!is_sealed_with(m, key))
		return AUTH_FAILED;

	bpf_spin_lock(&lock->spin);
	bool fresh = in_window(s, m, now); /* another CPU may have had a copy */
	if (fresh && !reusable)
		count_skipped_locked(s, m, now);
	if (fresh)
		move_window_locked(s, m, now);
	if (fresh && reusable) {
		s->last_verified = *m;
		s->verified_by = slot;
	}
	bpf_spin_unlock(&lock->spin);
	return fresh ? ACCEPTED : AUTH_REPLAY;
}
