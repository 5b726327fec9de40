/* The token: one frame that goes round a veth pair and so runs the timers.
 *
 * The shaper end has a tbf qdisc that charges UNIT for each byte past
 * TOKEN_BASE, so the token's length sets how long it sleeps there. That queue
 * holds one frame and a newer one replaces it, so duplicates die out. Any other
 * frame that reaches the walker end is a seed, and becomes the token.
 *
 * Only clones are ever sent on. The original may belong to a socket, which it
 * would keep alive for ever, and the socket its network namespace.
 */
#pragma once

#include "maps.h"

/* These three are also in ../pacer.go. */
#define UNIT (64 * US)
#define TOKEN_BASE 64
#define LONGEST_SLEEP 1000 /* units */

#define SHORTEST_SLEEP 2
#define SEED_LEN (TOKEN_BASE + SHORTEST_SLEEP)

/* What bpf_clone_redirect returns for an interface that does not exist: -EINVAL. */
#define NO_SUCH_INTERFACE (-22)

#define LONGEST_RUN (1500 * US)

/* A token this overdue is taken for lost. */
#define LOST_AFTER (5 * MS)

/* Neither value can start an IP header. */
enum token_kind { SEED, SLEPT = 0x00bfd100, RAN = 0x00bfd200 };

struct token {
	struct ethhdr ethernet;
	__u32 kind, generation;
} __attribute__((packed));

static __always_inline void stamp_token(struct __sk_buff *skb, enum token_kind kind, __u32 generation, __u32 len)
{
	struct token token = {.ethernet.h_proto = bpf_htons(ETH_P_IP), .kind = kind, .generation = generation};

	if (skb->protocol == bpf_htons(ETH_P_IPV6))
		bpf_skb_change_proto(skb, bpf_htons(ETH_P_IP), 0);
	if (skb->len != len)
		bpf_skb_change_tail(skb, len, 0);
	bpf_skb_store_bytes(skb, 0, &token, sizeof(token), 0);
}

/* Sends the token round at once, behind the frames that this CPU has queued. */
static __always_inline void run_token(struct __sk_buff *skb, struct clock *clock)
{
	clock->running = true;
	clock->wake_by = clock->now;
	stamp_token(skb, RAN, clock->generation, SEED_LEN);
	bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);
}

/* Queues a frame that the shaper lets go about then, or sooner if that is far off,
 * and returns when. tbf counts from when it last let one go, up to the longest sleep.
 */
static __always_inline __u64 set_alarm(struct __sk_buff *skb, struct clock *clock, __u32 shaper, __u64 until)
{
	__u64 from = MAX(clock->woke, clock->now - LONGEST_SLEEP * UNIT);
	__u64 units = until > from ? (until - from + UNIT / 2) / UNIT + 1 : 0;

	units = MIN(MAX(units, SHORTEST_SLEEP), LONGEST_SLEEP);
	stamp_token(skb, SLEPT, 0, TOKEN_BASE + units);
	bpf_clone_redirect(skb, shaper, 0);
	return MAX(from + units * UNIT, clock->now);
}

static __always_inline void rest_token(struct __sk_buff *skb, struct clock *clock, __u32 shaper, __u64 until)
{
	clock->running = false;
	clock->sends_in_run = 0;
	clock->alarm_at = 0;
	clock->wake_by = set_alarm(skb, clock, shaper, until);
}

/* The kernel leaves a long run of passes to ksoftirqd, which real-time tasks can
 * starve, or else to the next interrupt. So there had better be one soon.
 */
static __always_inline void keep_going(struct __sk_buff *skb, struct clock *clock, __u32 shaper)
{
	if (clock->alarm_at < clock->now)
		clock->alarm_at = set_alarm(skb, clock, shaper, clock->now + LONGEST_RUN);
}

static __always_inline bool token_is_lost(const struct clock *clock, __u64 now)
{
	bool overdue = clock->wake_by && now >= clock->wake_by + LOST_AFTER;

	return overdue && now >= clock->seeded_at + LOST_AFTER;
}

/* Makes a seed of a received packet, whose IP header is at ip_at. It goes in by the
 * shaper, whose lack of offload settles any checksum that the packet still owes.
 * The agent is told, since another program may be taking tokens and seeds alike.
 */
static __always_inline void reseed(struct __sk_buff *skb, struct clock *clock, __u32 shaper, const __u32 ip_at,
				   __u64 now)
{
	struct ethhdr ethernet = {.h_proto = skb->protocol};

	if (ip_at != ETH_HLEN && bpf_skb_change_head(skb, ETH_HLEN, 0))
		return;
	if (bpf_skb_change_tail(skb, SEED_LEN, 0) || bpf_skb_store_bytes(skb, 0, &ethernet, sizeof(ethernet), 0))
		return;
	clock->seeded_at = now;
	skb->mark = 0;
	if (bpf_clone_redirect(skb, shaper, 0) == NO_SUCH_INTERFACE)
		clock->dismantled = true;

	struct event stalled = {.kind = STALLED, .time = now};
	bpf_ringbuf_output(&bfd_events, &stalled, sizeof(stalled), 0);
}
