/* The pacer: what the token does each time it comes by. */
#pragma once

#include "timers.h"
#include "token.h"

/* One pass ends after this many, so that it never floods a queue or holds a
 * CPU for long. The token then comes straight back.
 */
#define SENDS_PER_PASS 64
#define COMMANDS_PER_PASS 64
#define STALL_LIMIT (1 * MS)

/* The functions that are not static are verified once, not at every call. */

/* Carries out one command, and returns nonzero if there was none. */
__noinline int run_command(struct __sk_buff *skb)
{
	struct clock *clock = element(&bfd_clock, 0);

	if (!clock || bpf_map_pop_elem(&bfd_commands, &clock->command))
		return 1;

	__u32 slot = clock->command.slot, index = slot / GROUP_SIZE % GROUPS;
	struct session *s = element(&bfd_sessions, slot);
	struct group *group = element(&bfd_groups, index);
	if (!s || !group)
		return 0;
	switch (clock->command.verb) {
	case SEND:
		if (!latched(s) || state_of(&clock->command.packet) <= DOWN)
			transmit(skb, clock, s, &clock->command.packet);
		return 0;
	case INSTALL:
		install(s, &clock->command, clock->now);
		break;
	case REMOVE:
		uninstall(s);
		break;
	}
	group->due[slot % GROUP_SIZE] = 0;
	clock->earliest[index] = 0;
	clock->groups = MAX(clock->groups, index + 1);
	clock->next = 0;
	return 0;
}

/* Visits one session, and notes when it is due again. */
__noinline int visit(struct __sk_buff *skb, __u32 slot)
{
	struct clock *clock = element(&bfd_clock, 0);
	struct agent *agent = element(&bfd_agent, 0);
	struct session *s = element(&bfd_sessions, slot);
	struct group *group = element(&bfd_groups, slot / GROUP_SIZE);
	__u64 due = NEVER;

	if (!clock || !agent || !s || !group)
		return 0;
	if (!s->program.packet.my_discriminator)
		due = NEVER;
	else if (clock->now > agent->deadline || s->farewells)
		due = abandon(skb, clock, s);
	else
		due = run_timers(skb, clock, s);
	group->due[slot % GROUP_SIZE] = due;
	return 0;
}

/* Sweeps the group at the cursor, and returns nonzero when the pass is over. */
__noinline int sweep(struct __sk_buff *skb)
{
	struct clock *clock = element(&bfd_clock, 0);

	if (!clock || clock->cursor >= clock->groups || clock->sends >= SENDS_PER_PASS)
		return 1;
	__u32 index = clock->cursor++ % GROUPS;
	__u64 earliest = clock->earliest[index];
	if (earliest <= clock->now) {
		struct group *group = element(&bfd_groups, index);
		if (!group)
			return 1;
		for (__u32 i = 0; i < GROUP_SIZE; i++)
			if (group->due[i] <= clock->now)
				visit(skb, index * GROUP_SIZE + i);
		earliest = NEVER;
		for (__u32 i = 0; i < GROUP_SIZE; i++) {
			/* A minimum without a branch, which the verifier would follow both ways. */
			__s64 difference = group->due[i] - earliest;
			__s64 mask = difference >> 63;
			asm volatile("" : "+r"(mask));
			earliest += difference & mask;
		}
		clock->earliest[index] = earliest;
	}
	clock->next = MIN(clock->next, earliest);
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

static __always_inline void note_lateness(struct clock *clock, enum token_kind kind)
{
	__u64 late = clock->wake_by && clock->now > clock->wake_by ? clock->now - clock->wake_by : 0;
	__u32 bucket = 0;

	if (late > STALL_LIMIT)
		clock->grace_until = MAX(clock->grace_until, clock->now + MIN(MAX(late / 2, SHORTEST_GRACE), LONGEST_GRACE));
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
	clock->sends = 0;
	bool backlog = bpf_loop(COMMANDS_PER_PASS, command_step, &skb, 0) == COMMANDS_PER_PASS;
	if (!resumed && clock->next <= clock->now) {
		clock->cursor = 0;
		clock->next = NEVER;
	}
	bpf_loop(GROUPS, sweep_step, &skb, 0);

	/* After a send the token goes round once more, so that no other CPU can
	 * take over and overtake frames that are still queued on this one.
	 */
	clock->now = bpf_ktime_get_ns();
	if (backlog || clock->sends || clock->cursor < clock->groups || clock->next <= clock->now) {
		if (resumed && clock->sends >= SENDS_PER_PASS)
			keep_going(skb, clock, agent->shaper);
		run_token(skb, clock);
	} else if (clock->next != NEVER) {
		rest_token(skb, clock, agent->shaper, clock->next);
	} else {
		clock->running = false;
		clock->wake_by = 0;
	}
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
	clock->now = bpf_ktime_get_ns();
	if (token.kind == SLEPT) {
		clock->woke = clock->now;
		clock->alarm_at = 0;
	}
	if (token.kind == RAN ? token.generation == clock->generation
			      : !clock->running || clock->now > clock->wake_by + LOST_AFTER) {
		note_lateness(clock, token.kind);
		pass(skb, clock, agent);
	}
	__sync_lock_test_and_set(&clock->locked, 0);
}
