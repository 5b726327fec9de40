/* One session's timers, and the commands that change them. The twin of
 * ../../software/session.go.
 */
#pragma once

#include "effort.h"
#include "failure.h"
#include "ticks.h"
#include "transmit.h"

/* After the pacer itself was held up, an expiry waits half as long, within these
 * bounds. If the whole machine stood still, the peer's packets are yet to be read.
 */
#define SHORTEST_GRACE (2 * MS)
#define LONGEST_GRACE (50 * MS)
/* A failure that found the ring full is raised again after this, and the more sessions
 * may be waiting, the later.
 */
#define REPORT_RETRY (5 * MS)
#define REPORT_RETRY_PER_GROUP (30 * US)
/* Even a silent session is visited, to see a failure that a packet latched. */
#define VISIT_AT_LEAST SECOND

/* The first farewells are as far apart as the agent's own goodbyes: a quarter of the
 * interval, so that they come within the peer's detection time. The others follow
 * a second apart, for a peer that has missed them all.
 */
#define FAREWELLS 5
#define QUICK_FAREWELLS 3
#define LONGEST_FAREWELL_GAP (20 * MS)

static __always_inline void plan_tx(struct session *s, __u64 now)
{
	const struct window *w = latched(s) ? &s->program.fallback_window : &s->program.window;

	if (!w->earliest || !s->program.ifindex)
		s->next_tx = NEVER;
	else
		s->next_tx = s->last_tx ? next_in_window(w, s->last_tx) : now;
}

static __always_inline __u64 deadline_of(const struct session *s)
{
	return MAX(s->last_rx, s->watch_from) + MAX(s->program.detection, s->stretch);
}

/* Runs the detection timer, and returns when to look at it again. */
static __always_inline __u64 check_detection(struct session *s, struct lock *lock, const struct clock *clock)
{
	if (!s->program.detection || latched(s))
		return NEVER;
	__u64 deadline = deadline_of(s);
	if (deadline > clock->now)
		return deadline;
	if (clock->now < clock->grace_until && s->graced_for != deadline) {
		s->graced_for = deadline;
		return clock->grace_until;
	}

	bpf_spin_lock(&lock->spin);
	deadline = deadline_of(s);
	if (deadline <= clock->now && !latched(s))
		latch_locked(s, EXPIRED, clock->now);
	bpf_spin_unlock(&lock->spin);
	return deadline <= clock->now ? NEVER : deadline;
}

static __always_inline void set_diagnostic(union control *c, __u8 diagnostic)
{
	c->version_diag = (c->version_diag & 0xe0) | diagnostic;
}

/* Returns what a session repeats while it is latched. The twin of ../../internal/latch. */
static __always_inline union control latched_packet(const struct session *s)
{
	union control c = s->program.fallback;

	if (s->failure.kind == RECEIVED) {
		set_diagnostic(&c, DIAG_NEIGHBOR_DOWN);
		c.your_discriminator = s->failure.packet.my_discriminator;
	}
	return c;
}

/* Reports whether a session has a peer to bid farewell. A passive one that waits has none. */
static __always_inline bool owes_farewell(const struct session *s)
{
	bool knows_peer = s->program.packet.your_discriminator;

	if (!latched(s))
		return knows_peer || s->program.window.earliest;
	if (s->failure.kind == ABANDONED)
		return s->farewells > 0;
	return s->program.fallback_window.earliest > 0;
}

/* Returns the time from one farewell to the next. */
static __always_inline __u64 farewell_gap(const struct session *s)
{
	bool peer_is_timing = s->failure.kind == ABANDONED && state_of(&s->program.packet) >= INIT;
	__u64 quarter_interval = s->program.window.earliest / 3; /* a window opens at three quarters */

	if (!peer_is_timing || s->farewells >= QUICK_FAREWELLS)
		return SECOND;
	return quarter_interval ? MIN(quarter_interval, LONGEST_FAREWELL_GAP) : LONGEST_FAREWELL_GAP;
}

/* With no agent left, says AdminDown a few times and falls silent. */
static __always_inline __u64 abandon(struct __sk_buff *skb, struct clock *clock, struct session *s, struct lock *lock)
{
	bool may_send = owes_farewell(s);
	union control c = s->program.fallback;

	bpf_spin_lock(&lock->spin);
	if (!latched(s))
		latch_locked(s, ABANDONED, clock->now);
	bpf_spin_unlock(&lock->spin);
	report_failure(s, lock);

	if (!may_send || s->farewells >= FAREWELLS) {
		s->farewells = FAREWELLS;
		return NEVER;
	}
	s->farewells++;
	c.state_flags = ADMIN_DOWN << 6;
	set_diagnostic(&c, DIAG_ADMIN_DOWN);
	if (s->failure.kind == ABANDONED)
		c.your_discriminator = s->program.packet.your_discriminator;
	transmit(skb, s, &c);
	return clock->now + farewell_gap(s);
}

/* Does what is due for a session, and returns when to come again. */
static __always_inline __u64 run_timers(struct __sk_buff *skb, struct clock *clock, struct session *s,
					struct lock *lock)
{
	if (s->next_tx <= clock->now && !latched(s))
		note_send(&s->program.window, s->next_tx, clock->now);

	__u64 next = check_detection(s, lock, clock);
	union control c = s->program.packet;

	if (latched(s)) {
		if (s->report != REPORTED)
			report_failure(s, lock);
		if (s->report != REPORTED)
			next = clock->now + REPORT_RETRY + clock->groups * REPORT_RETRY_PER_GROUP;
		if (!s->announced) {
			s->announced = true;
			s->last_tx = 0;
			plan_tx(s, clock->now);
		}
		c = latched_packet(s);
	}
	if (s->next_tx <= clock->now) {
		transmit(skb, s, &c);
		s->last_tx = clock->now;
		plan_tx(s, clock->now);
	}
	/* The grid lets idle sessions share their visits. */
	next = MIN(next, (clock->now + VISIT_AT_LEAST) | ((1 << 26) - 1));
	if (s->next_tx <= next)
		return s->next_tx;
	return next == clock->grace_until ? next : look_before(next, clock->now); /* any visit ends a grace */
}

static __always_inline void install(struct session *s, struct lock *lock, const struct clock *clock)
{
	const struct command *command = &clock->command;
	const struct program *p = &command->program, *old = &s->program;
	bool fresh = !old->packet.my_discriminator;
	bool new_state = !fresh && state_of(&p->packet) != state_of(&old->packet);
	bool new_path = p->ifindex && !old->ifindex;
	bool lost_path = !p->ifindex && old->ifindex;
	bool new_window = p->window.earliest != old->window.earliest || p->window.width != old->window.width;
	bool replan = fresh || new_state || latched(s) || new_path || lost_path || new_window;

	if (new_state)
		s->last_tx = clock->now;
	if (new_path)
		s->last_tx = 0;
	if (!old->detection || p->detection < old->detection)
		s->watch_from = clock->now;

	bpf_spin_lock(&lock->spin);
	if (state_of(&p->packet) == UP && p->detection != old->detection) {
		s->steady = false;
		s->longest_silence = 0;
	}
	if (fresh)
		s->sequence = command->sequence;
	else if (p->auth_type != old->auth_type)
		s->sequence.known_until = 0;
	if (p->auth_type != old->auth_type || p->keyring != old->keyring) {
		s->last_signed = (union message){};
		s->last_verified = (union message){};
	}
	s->program = *p;
	bool acknowledged = (__s32)(s->failures - p->epoch) <= 0;
	if (fresh || acknowledged) {
		s->failures = p->epoch;
		s->announced = false;
		s->farewells = 0;
	}
	s->last = command->packet;
	s->outstanding = 0;
	bpf_spin_unlock(&lock->spin);
	if (replan)
		plan_tx(s, clock->now);
	s->next_tx = MAX(s->next_tx, clock->now); /* a faster interval makes no packet late */
}

static __always_inline void uninstall(struct session *s, struct lock *lock)
{
	bpf_spin_lock(&lock->spin);
	__builtin_memset(&s->last, 0, sizeof(*s) - __builtin_offsetof(struct session, last));
	s->failures = 0;
	bpf_spin_unlock(&lock->spin);
}
