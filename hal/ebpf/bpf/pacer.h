/* The pacer: what the token does each time it comes by. */
#pragma once

#include "pause.h"
#include "timers.h"
#include "token.h"

/* One pass ends after this many, so that it never floods a queue or holds a
 * CPU for long. The token then comes straight back.
 */
#define SENDS_PER_PASS 64
#define COMMANDS_PER_PASS 64
/* A run of passes may be cut off once it has queued net.core.netdev_budget frames, which
 * is 300. One with fewer sends than this needs no alarm, and saves setting a timer twice.
 */
#define LONG_RUN (3 * SENDS_PER_PASS)
#define STALL_LIMIT (1 * MS)
#define LONGEST_PASS (5 * MS)

/* The functions that are not static are verified once, not at every call. */

/* Has the next sweep visit a slot. */
static __always_inline void make_due(struct clock *clock, struct timetable *table, __u32 slot)
{
	__u32 group = slot / GROUP_SIZE;

	table->due[group % CHUNK_GROUPS][slot % GROUP_SIZE] = 0;
	table->earliest[group % CHUNK_GROUPS] = 0;
	clock->earliest[slot / CHUNK_SIZE % CHUNKS] = 0;
	clock->groups = MAX(clock->groups, (slot / CHUNK_SIZE + 1) * CHUNK_GROUPS);
	clock->next = 0;
}

/* Carries out one command, and returns nonzero if there was none. */
__noinline int run_command(struct __sk_buff *skb)
{
	struct clock *clock = element(&bfd_clock, 0);

	if (!clock || bpf_map_pop_elem(&bfd_commands, &clock->command))
		return 1;

	__u32 slot = clock->command.slot;
	struct session *s = session_at(slot);
	struct timetable *table = timetable_of(slot / CHUNK_SIZE);
	if (!s || !table)
		return 0;
	s->slot = slot;
	struct lock *lock = lock_of(s);
	if (!lock)
		return 0;
	switch (clock->command.verb) {
	case SEND:
		if (!latched(s) || state_of(&clock->command.packet) <= DOWN)
			transmit(skb, s, &clock->command.packet);
		return 0;
	case INSTALL:
		install(s, lock, clock);
		break;
	case REMOVE:
		uninstall(s, lock);
		break;
	}
	make_due(clock, table, slot);
	return 0;
}

/* Visits one session, and notes when it is due again. */
__noinline int visit(struct __sk_buff *skb, __u32 slot, __u64 *due)
{
	struct clock *clock = element(&bfd_clock, 0);
	struct agent *agent = element(&bfd_agent, 0);
	struct session *s = session_at(slot);
	struct lock *lock = s ? lock_of(s) : NULL;

	if (!clock || !agent || !due)
		return 0;
	if (!lock || !s->program.packet.my_discriminator)
		*due = NEVER;
	else if (clock->now > agent->deadline || s->farewells)
		*due = abandon(skb, clock, s, lock);
	else
		*due = run_timers(skb, clock, s, lock);
	return 0;
}

/* A minimum without a branch, which the verifier would follow both ways. */
static __always_inline __u64 earliest_of(const __u64 *times, const __u32 count)
{
	__u64 earliest = NEVER;

#pragma unroll
	for (__u32 i = 0; i < count; i++) {
		__s64 difference = times[i] - earliest;
		__s64 mask = difference >> 63;
		asm volatile("" : "+r"(mask));
		earliest += difference & mask;
	}
	return earliest;
}

/* Visits the sessions of a group that are due. */
__noinline int sweep_group(struct __sk_buff *skb, struct timetable *table, __u32 group, __u64 now)
{
	if (!table)
		return 0;
	__u64 *due = table->due[group % CHUNK_GROUPS];
	for (__u32 i = 0; i < GROUP_SIZE; i++)
		if (due[i] <= now)
			visit(skb, group * GROUP_SIZE + i, &due[i]);
	table->earliest[group % CHUNK_GROUPS] = earliest_of(due, GROUP_SIZE);
	return 0;
}

/* Sweeps the group at the cursor, or skips its chunk. Returns nonzero when the pass is over. */
__noinline int sweep(struct __sk_buff *skb)
{
	struct clock *clock = element(&bfd_clock, 0);

	if (!clock || clock->cursor >= clock->groups || clock->sends >= SENDS_PER_PASS)
		return 1;
	__u32 group = clock->cursor;
	__u32 chunk = group / CHUNK_GROUPS % CHUNKS;
	if (clock->earliest[chunk] > clock->now) {
		clock->cursor = (chunk + 1) * CHUNK_GROUPS;
		clock->next = MIN(clock->next, clock->earliest[chunk]);
		return 0;
	}
	clock->cursor++;
	struct timetable *table = timetable_of(chunk);
	if (!table)
		return 0;
	if (table->earliest[group % CHUNK_GROUPS] <= clock->now)
		sweep_group(skb, table, group, clock->now);
	if (clock->cursor % CHUNK_GROUPS == 0) {
		clock->earliest[chunk] = earliest_of(table->earliest, CHUNK_GROUPS);
		clock->next = MIN(clock->next, clock->earliest[chunk]);
	}
	return 0;
}

static long command_step(__u32 i, struct __sk_buff **skb)
{
	return run_command(*skb) != 0;
}

static long sweep_step(__u32 i, struct __sk_buff **skb)
{
	return sweep(*skb) != 0;
}

/* Notes that the pacer has just been held up. It takes that for a pause of the whole
 * host unless the token was lost.
 */
static __always_inline void note_stall(struct clock *clock, __u64 length, bool token_lost)
{
	__u64 grace = MIN(MAX(length / 2, SHORTEST_GRACE), LONGEST_GRACE);

	clock->grace_until = MAX(clock->grace_until, clock->now + grace);
	if (!token_lost)
		note_pause(clock->now, length);
}

static __always_inline void note_lateness(struct clock *clock, enum token_kind kind)
{
	bool is_late = clock->wake_by && clock->now > clock->wake_by;
	bool token_lost = kind != SLEPT && kind != RAN;
	__u64 late = is_late ? clock->now - clock->wake_by : 0;
	__u32 bucket = 0;

	if (late > STALL_LIMIT)
		note_stall(clock, late, token_lost);
	if (kind != SLEPT)
		return;
	while (bucket < LATENESS_BUCKETS - 1 && late > (125 * US) << bucket)
		bucket++;
	clock->lateness[bucket]++;
	clock->lateness_sum += late;
}

/* One pass, under the clock's lock. */
static __always_inline void pass(struct __sk_buff *skb, struct clock *clock, const struct agent *agent)
{
	bool resumed = clock->cursor < clock->groups;

	clock->generation++;
	clock->dismantled = false;
	clock->sends = 0;
	bool backlog = bpf_loop(COMMANDS_PER_PASS, command_step, &skb, 0) == COMMANDS_PER_PASS;
	if (!resumed && clock->next <= clock->now) {
		clock->cursor = 0;
		clock->next = NEVER;
	}
	bpf_loop(CHUNKS * CHUNK_GROUPS, sweep_step, &skb, 0);

	__u64 began = clock->now;
	clock->now = bpf_ktime_get_ns();
	if (clock->now - began > LONGEST_PASS)
		note_stall(clock, clock->now - began, false);

	bool work_left = backlog || clock->cursor < clock->groups || clock->next <= clock->now;
	/* After a send the token goes round once more, so that no other CPU can
	 * take over and overtake frames that are still queued on this one.
	 */
	if (work_left || clock->sends) {
		clock->sends_in_run += clock->sends;
		if (clock->sends_in_run >= LONG_RUN && clock->sends >= SENDS_PER_PASS)
			keep_going(skb, clock, agent->shaper);
		run_token(skb, clock);
	} else if (clock->next != NEVER) {
		rest_token(skb, clock, agent->shaper, clock->next);
	} else {
		clock->running = false;
		clock->sends_in_run = 0;
		clock->wake_by = 0;
	}
}

/* While a token goes round unshaped, any other frame is a duplicate, unless that one is lost. */
static __always_inline bool is_the_token(const struct token *token, const struct clock *clock)
{
	bool overdue = clock->now > clock->wake_by + LOST_AFTER;

	if (token->kind == RAN)
		return token->generation == clock->generation;
	return !clock->running || overdue;
}

static __always_inline void on_token(struct __sk_buff *skb)
{
	struct clock *clock = element(&bfd_clock, 0);
	struct agent *agent = element(&bfd_agent, 0);
	struct token token;

	if (!clock || !agent || bpf_skb_load_bytes(skb, 0, &token, sizeof(token)))
		return;
	if (token.kind == RAN && token.generation != clock->generation)
		return;
	if (__sync_val_compare_and_swap(&clock->locked, 0, 1)) {
		/* Another CPU is at work, and may have missed the newest command. */
		bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);
		return;
	}
	/* Between two passes of a run, the kernel works off what the first has sent. */
	__u64 now = bpf_ktime_get_ns();
	__u64 busy_since = clock->running ? clock->now : now;

	clock->now = now;
	if (token.kind == SLEPT) {
		clock->woke = clock->now;
		clock->alarm_at = 0;
	}
	if (is_the_token(&token, clock)) {
		note_lateness(clock, token.kind);
		pass(skb, clock, agent);
	}
	effort.busy += clock->now - busy_since;
	__sync_lock_test_and_set(&clock->locked, 0);
}
