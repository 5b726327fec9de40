/* Noting that the whole host stood still, as virtual machines do. */
#pragma once

#include "maps.h"

#define PAUSE_MEMORY (2 * SECOND)

/* The twin of pace.Pause.Note. */
static __always_inline void note_pause(__u64 end, __u64 length)
{
	struct pause *pause = element(&bfd_pause, 0);

	if (!pause)
		return;
	bool last_is_recent = end <= pause->end + PAUSE_MEMORY;
	if (last_is_recent && length < pause->length)
		return;
	pause->end = end;
	pause->length = length;
}
