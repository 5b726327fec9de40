/* How busy the pacer is. The twin of pace.Effort. It is written under the clock's lock, and starts afresh
 * with each agent, so it is no part of the layout.
 */
#pragma once

#include "pause.h"

struct effort {
	__u64 busy, sends, late;
	struct pause lateness;
};

struct effort effort;

static __always_inline void note_send(const struct window *w, __u64 due, __u64 now)
{
	__u64 late = now - due;

	effort.sends++;
	if (3 * late <= w->earliest)
		return;
	effort.late++;
	if (2 * late >= effort.lateness.length || now > effort.lateness.end + PAUSE_MEMORY)
		effort.lateness = (struct pause){.end = now, .length = late};
}
