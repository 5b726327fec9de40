/* Latching a failure, and telling the agent of it. A latched session repeats its
 * fallback packet until the agent programs it with the failure's epoch.
 */
#pragma once

#include "loss.h"

static __always_inline enum state state_of(const union control *c)
{
	return c->state_flags >> 6;
}

static __always_inline bool latched(const struct session *s)
{
	return s->failures != s->program.epoch;
}

/* The caller holds the lock. */
static __always_inline void latch_locked(struct session *s, __u8 kind, __u64 now)
{
	s->failures++;
	s->failure.time = now;
	s->failure.discriminator = s->program.packet.my_discriminator;
	s->failure.kind = kind;
	s->failure.dropped = s->dropped_at + s->program.detection > now ? s->last_discard : ACCEPTED;
	s->failure.peer_key_id = s->peer_key_id;
	s->failure.lost = MIN(lost_lately(s, now) + s->suspected, 0xffff);
	/* The agent reads without the lock, and takes the epoch to mean that the rest is there. */
	asm volatile("" ::: "memory");
	s->failure.epoch = s->failures;
	s->report = UNREPORTED;
	s->last = (union control){};
	s->steady = false;
}

/* Raises the latched failure once, or again if the ring was full. */
static __always_inline void report_failure(struct session *s, struct lock *lock)
{
	bpf_spin_lock(&lock->spin);
	bool mine = s->report == UNREPORTED;
	if (mine)
		s->report = REPORTING;
	bpf_spin_unlock(&lock->spin);
	if (mine)
		s->report = bpf_ringbuf_output(&bfd_events, &s->failure, sizeof(s->failure), 0) ? UNREPORTED : REPORTED;
}
