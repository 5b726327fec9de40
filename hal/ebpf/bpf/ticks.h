/* When to wake up. The twin of ../../internal/pace.
 *
 * All sessions send on the same ticks, so 455 wake-ups a second serve any number of
 * them. Each tick is late by a random time. That keeps a session's gaps random even at
 * 10 ms, where it has only one tick to choose from.
 */
#pragma once

#include "layout.h"

#define TICK_STEP (2200 * US)
#define TICK_SPREAD (800 * US)

static __always_inline __u64 tick(__u64 number)
{
	__u64 hash = number * 0x9e3779b97f4a7c15;

	hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
	return number * TICK_STEP + ((hash >> 32) * TICK_SPREAD >> 32);
}

/* Returns the number of the last tick that is not after a time. */
static __always_inline __u64 last_tick(__u64 time)
{
	__u64 number = time / TICK_STEP;

	return tick(number) > time ? number - 1 : number;
}

static __always_inline __u64 draw(__u64 choices)
{
	return choices > 1 ? bpf_get_prandom_u32() * choices >> 32 : 0;
}

/* Returns when to send after a packet at last: on a tick in the window, or if it has
 * none, on a point of its finer grid.
 */
static __always_inline __u64 next_in_window(const struct window *w, __u64 last)
{
	__u64 before = last + w->earliest - 1;
	__u64 end = last + w->earliest + w->width;
	__u64 first = last_tick(before) + 1;
	__u64 ticks = last_tick(end) + 1 - first;

	if (ticks)
		return tick(first + draw(ticks));
	first = (before >> w->grid_bits) + 1;
	return (first + draw((end >> w->grid_bits) + 1 - first)) << w->grid_bits;
}

/* Returns when to look at a deadline: on the last tick before it, by when a packet has
 * nearly always put it off, and only after that at the deadline itself.
 */
static __always_inline __u64 look_before(__u64 deadline, __u64 now)
{
	__u64 before = tick(last_tick(deadline));

	return before > now ? before : deadline;
}
