/* Writing a session's frame over the token, and choosing when. */
#pragma once

#include "layout.h"

#define IPV4_HEADERS 42
#define IPV6_HEADERS 62
#define PRIORITY_CONTROL 6

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u64 sum_word(__u64 word)
{
	return (word & 0xffffffff) + (word >> 32);
}

static __always_inline __u64 sum_control(const union control *c)
{
	return sum_word(c->words[0]) + sum_word(c->words[1]) + sum_word(c->words[2]);
}

/* Two bytes is the only alignment that a frame has on every machine. */
#define copy_halves(to, from, len) \
	__builtin_memcpy(__builtin_assume_aligned(to, 2), __builtin_assume_aligned(from, 2), len)

/* Gives the token the protocol and length of a session's frames. Padding is
 * grown anew, which zeroes it.
 */
static __always_inline long shape_frame(struct __sk_buff *skb, const struct program *p, __u32 unpadded)
{
	__u16 protocol = bpf_htons(p->key.ipv6 ? ETH_P_IPV6 : ETH_P_IP);

	if (skb->protocol != protocol)
		bpf_skb_change_proto(skb, protocol, 0);
	if (skb->len != unpadded && bpf_skb_change_tail(skb, unpadded, 0))
		return -1;
	return p->frame_len > unpadded ? bpf_skb_change_tail(skb, p->frame_len, 0) : 0;
}

static __always_inline long write_frame(struct __sk_buff *skb, const struct program *p, const union control *c,
					const __u32 headers)
{
	if (shape_frame(skb, p, headers + sizeof(*c)))
		return -1;

	__u8 *data = (__u8 *)(long)skb->data;
	if (data + headers + sizeof(*c) > (__u8 *)(long)skb->data_end)
		return -1;
	__u16 checksum = ~fold(bpf_htons(p->header_sum) + sum_control(c));
	copy_halves(data, p->header, headers - 2);
	*(__u16 *)(data + headers - 2) = checksum ?: 0xffff;
	copy_halves(data + headers, c, sizeof(*c));
	return 0;
}

static __noinline int transmit(struct __sk_buff *skb, struct clock *clock, struct session *s, const union control *c)
{
	const struct program *p = &s->program;

	if (!p->ifindex)
		return 0;
	clock->sends++;
	if (p->key.ipv6 ? write_frame(skb, p, c, IPV6_HEADERS) : write_frame(skb, p, c, IPV4_HEADERS))
		return 0;
	skb->priority = PRIORITY_CONTROL;
	if (bpf_clone_redirect(skb, p->ifindex, 0) == 0) {
		s->sent++;
		s->sent_at = clock->now;
	}
	return 0;
}

/* As pace.Window.Next. */
static __always_inline __u64 next_in_window(const struct window *w, __u64 last)
{
	__u64 first = ((last + w->earliest - 1) >> w->grid_bits) + 1;
	__u64 points = ((last + w->earliest + w->width) >> w->grid_bits) - first + 1;

	return (first + (bpf_get_prandom_u32() * points >> 32)) << w->grid_bits;
}
