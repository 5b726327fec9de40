/* Receiving: a packet of one of our sessions is validated, noted and consumed.
 * All else goes on to other filters and the host's stack.
 */
#pragma once

#include <linux/if_packet.h>

#include "datagram.h"
#include "failure.h"
#include "match.h"
#include "pause.h"
#include "token.h"

/* A session passes up one packet per RAISE_EVERY, in bursts of RAISE_BURST, and
 * no more than RAISE_BURST before the agent programs it again.
 */
#define RAISE_EVERY (1 * MS)
#define RAISE_BURST 16

/* The verdict on a packet that we have used up, which the loader sets. tcx knows no
 * TC_ACT_STOLEN and would pass it on, while a qdisc counts TC_ACT_SHOT as a drop.
 */
volatile const int consumed = TC_ACT_SHOT;

/* The checks of RFC 5880 §6.8.6, in its order, and those of RFC 5881 §5. */
static __always_inline enum discard validate(struct session *s, const struct datagram *d, const union message *m,
					     __u64 now)
{
	const struct program *p = &s->program;
	const union control *c = &m->control;
	__u32 payload = d->udp_len - sizeof(struct udphdr);

	if (payload < sizeof(*c))
		return BAD_LENGTH;
	if (c->version_diag >> 5 != 1)
		return BAD_VERSION;
	__u32 shortest = sizeof(*c) + (c->state_flags & FLAG_AUTH ? 2 : 0);
	if (c->length < shortest || c->length > payload)
		return BAD_LENGTH;
	if (!c->multiplier)
		return ZERO_MULTIPLIER;
	if (c->state_flags & FLAG_MULTIPOINT)
		return MULTIPOINT_SET;
	if (!c->my_discriminator)
		return ZERO_MY_DISCRIMINATOR;
	if (!c->your_discriminator && state_of(c) > DOWN)
		return ZERO_YOUR_DISCRIMINATOR;
	if (c->your_discriminator && c->your_discriminator != p->packet.my_discriminator)
		return UNKNOWN_DISCRIMINATOR;
	if (d->ttl < p->min_ttl)
		return BAD_TTL;
	if (p->peer_discriminator && c->my_discriminator != p->peer_discriminator)
		return WRONG_DISCRIMINATOR;
	if (p->auth_type)
		return verify(s, m, now);
	return c->state_flags & FLAG_AUTH ? AUTH_MISMATCH : ACCEPTED;
}

static __always_inline void discard(struct session *s, enum discard reason, __u64 now)
{
	__u64 *total = element(&bfd_drops, reason);
	struct lock *lock = lock_of(s);

	if (!total || !lock)
		return;
	__sync_fetch_and_add(total, 1);
	bpf_spin_lock(&lock->spin);
	s->dropped++;
	s->dropped_at = now;
	s->last_discard = reason;
	bpf_spin_unlock(&lock->spin);
}

enum news { NO_NEWS, FAILURE, CHANGE };

/* Notes a valid packet. The caller holds the lock. */
static __always_inline enum news note_packet_locked(struct session *s, struct event *e, __u64 stall)
{
	const union control *c = &e->packet;
	bool expected = same_control(c, &s->last) && !(c->state_flags & FLAG_POLL);
	bool up = state_of(&s->program.packet) == UP;
	__u64 now = MAX(e->time, s->last_rx);

	if (expected && s->steady && now - s->last_rx > s->longest_silence)
		s->longest_silence = now - s->last_rx;
	if (expected && s->steady && !is_meticulous(s->program.auth_type))
		estimate_loss_locked(s, c, stall, now);
	else
		s->suspected = 0;
	s->received++;
	s->last_rx = now;
	s->steady = expected && up;
	if (expected)
		return NO_NEWS;

	s->stretch = c->multiplier * US * bpf_ntohl(c->desired_min_tx);
	s->last = (union control){};
	if (!latched(s) && up && state_of(c) <= DOWN) {
		s->failure.packet = *c;
		latch_locked(s, RECEIVED, now);
		return FAILURE;
	}
	bool failure_comes_first = latched(s) && s->report != REPORTED;
	bool too_many = s->outstanding >= RAISE_BURST;
	bool too_fast = s->raise_clock > now + RAISE_BURST * RAISE_EVERY;
	if (failure_comes_first || too_many || too_fast)
		return NO_NEWS;
	s->last = *c;
	s->outstanding++;
	s->raise_clock = MAX(s->raise_clock, now) + RAISE_EVERY;
	e->discriminator = s->program.packet.my_discriminator;
	e->epoch = s->failures;
	return CHANGE;
}

/* Returns how long this host may have stood still since a session's last packet. */
static __always_inline __u64 stall_since_last(const struct session *s)
{
	struct clock *clock = element(&bfd_clock, 0);
	struct pause *pause = element(&bfd_pause, 0);

	return clock && pause && clock->grace_until > s->last_rx ? pause->length : 0;
}

/* Notes a valid packet, and tells the agent if it is news. */
__noinline int accept(struct session *s, const union control *c, __u64 now)
{
	struct lock *lock = s ? lock_of(s) : NULL;

	if (!lock || !c)
		return 0;
	struct event e = {.kind = RECEIVED, .time = now, .packet = *c};
	e.packet.length = sizeof(e.packet);
	__u64 stall = stall_since_last(s);
	bpf_spin_lock(&lock->spin);
	enum news news = note_packet_locked(s, &e, stall);
	bpf_spin_unlock(&lock->spin);

	if (news == FAILURE)
		report_failure(s, lock);
	if (news == CHANGE && bpf_ringbuf_output(&bfd_events, &e, sizeof(e), 0)) {
		/* The ring is full: let the next such packet try again. */
		bpf_spin_lock(&lock->spin);
		s->last = (union control){};
		if (s->outstanding)
			s->outstanding--;
		bpf_spin_unlock(&lock->spin);
	}
	return 0;
}

/* After a pause of the host, a packet that has waited may come before the token does, and
 * put a seed in its place. If the peer has been as silent as the token, that was no loss.
 */
static __always_inline void suspect_pause(const struct session *s, const struct clock *clock, __u64 now)
{
	__u64 silence = now - MIN(s->last_rx, now);

	/* That is half as long again as the peer's interval. */
	bool peer_is_late = 2 * silence * s->last.multiplier > 3 * s->program.detection;

	if (s->steady && peer_is_late)
		note_pause(now, MIN(silence, now - MIN(clock->wake_by, now)));
}

/* Programs whose pacer was deleted stand aside. The first release deletes it to start
 * afresh, but knows no tcx, and so cannot remove them.
 */
static __always_inline int receive(struct __sk_buff *skb, const __u32 ip_at)
{
	struct datagram d = {.ip_at = ip_at};

	if (skb->pkt_type == PACKET_OTHERHOST || !parse(skb, &d))
		return TC_ACT_UNSPEC;
	union message m = {};
	load_message(skb, &d, &m);
	struct session *s = find_session(&d.key, &m.control, NULL);
	struct clock *clock = element(&bfd_clock, 0);
	struct agent *agent = element(&bfd_agent, 0);
	if (!s || !clock || !agent || clock->dismantled)
		return TC_ACT_UNSPEC;

	__u64 now = bpf_ktime_get_ns();
	bool lost = token_is_lost(clock, now);
	if (lost)
		suspect_pause(s, clock, now);
	enum discard reason = checksums_hold(skb, &d, &m) ? validate(s, &d, &m, now) : BAD_CHECKSUM;
	if (reason == ACCEPTED)
		accept(s, &m.control, now);
	else
		discard(s, reason, now);
	if (agent->shares_packets)
		return TC_ACT_UNSPEC;
	bool fits_a_seed = d.udp_at - ip_at + ETH_HLEN + sizeof(struct udphdr) <= IPV6_HEADERS && !skb->vlan_present;
	if (lost && fits_a_seed)
		reseed(skb, clock, agent->shaper, ip_at, now);
	return reason == ACCEPTED ? consumed : TC_ACT_SHOT;
}

/* Drops what another daemon on this host sends on one of our sessions' paths. */
static __always_inline int guard(struct __sk_buff *skb)
{
	struct datagram d = {.ip_at = ETH_HLEN};
	union control c;

	if (!skb->sk || !parse(skb, &d) || bpf_skb_load_bytes(skb, d.udp_at + sizeof(struct udphdr), &c, sizeof(c)))
		return TC_ACT_UNSPEC;
	struct path_key key = d.key;
	__builtin_memcpy(key.peer, d.key.local, sizeof(key.peer));
	__builtin_memcpy(key.local, d.key.peer, sizeof(key.local));
	struct session *s = session_by_path(&key);
	struct clock *clock = element(&bfd_clock, 0);
	if (!s || !clock || clock->dismantled)
		return TC_ACT_UNSPEC;
	return c.my_discriminator != s->program.packet.my_discriminator ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}
