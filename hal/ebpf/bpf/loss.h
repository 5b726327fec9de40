/* Counting the peer's packets that did not arrive. The twin of ../../internal/loss, which has the
 * reasons. The caller holds the session's lock.
 */
#pragma once

#include "maps.h"

#define CALM_SECONDS 60

static __always_inline __u32 lost_lately(const struct session *s, __u64 now)
{
	return now / SECOND < s->lost_at + CALM_SECONDS ? s->lost_in_spell : 0;
}

static __always_inline void note_lost_locked(struct session *s, __u32 packets, __u64 now)
{
	if (!packets)
		return;
	__u32 in_spell = lost_lately(s, now) + packets;

	s->lost_in_spell = MIN(in_spell, 0xffff);
	s->lost += packets;
	s->lost_at = now / SECOND;
}

/* Judges the gap before a periodic packet. This host may have stood still in it for the time of stall. */
static __always_inline void estimate_loss_locked(struct session *s, const union control *c, __u64 stall, __u64 now)
{
	__u64 gap = now - s->last_rx;
	__u64 interval = US * MAX(bpf_ntohl(c->desired_min_tx), bpf_ntohl(s->program.packet.required_min_rx));

	if (!s->suspected && 20 * gap < 29 * interval)
		return;
	/* While timers change, the slower one may still be in use. */
	interval = MAX(interval, s->program.detection / c->multiplier);
	if (16 * stall >= interval) {
		s->suspected = 0;
		return;
	}
	if (16 * gap < 11 * interval) {
		s->suspected = MAX(s->suspected, 1) - 1;
		return;
	}
	note_lost_locked(s, s->suspected, now);
	s->suspected = 0;
	if (20 * gap >= 29 * interval) {
		__u64 mean = interval * 7 / 8;

		s->suspected = MIN((gap + mean / 2) / mean - 1, 0xff);
	}
}
