/* Writing a session's frame over the token, and sending a clone. */
#pragma once

#include "auth.h"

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

static __always_inline __u64 sum_message(const union message *m)
{
	__u64 section = sum_word(m->words[3]) + sum_word(m->words[4]) + sum_word(m->words[5]) + sum_word(m->words[6]);

	return sum_control(&m->control) + section;
}

/* Returns the length of a message's authentication section less one, or at least
 * LONGEST_SECTION if it has none. Only in this form can the verifier of Linux 6.1 see
 * that a length is not zero.
 */
#define LONGEST_SECTION (LONGEST_MESSAGE - sizeof(union control))

static __always_inline __u64 last_of_section(const union message *m)
{
	__u64 last = MIN(m->control.length, LONGEST_MESSAGE) - sizeof(m->control) - 1;

	asm volatile("" : "+r"(last));
	return last;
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

static __always_inline long write_frame(struct __sk_buff *skb, const struct program *p, const union message *m,
					const __u32 headers)
{
	const union control *c = &m->control;

	if (shape_frame(skb, p, headers + c->length))
		return -1;

	__u8 *data = (__u8 *)(long)skb->data;
	if (data + headers + sizeof(*c) > (__u8 *)(long)skb->data_end)
		return -1;
	__u16 checksum = ~fold(bpf_htons(p->header_sum) + sum_message(m));
	copy_halves(data, p->header, headers - 2);
	*(__u16 *)(data + headers - 2) = checksum ?: 0xffff;
	copy_halves(data + headers, c, sizeof(*c));

	__u64 last = last_of_section(m);
	if (last >= LONGEST_SECTION)
		return 0;
	return bpf_skb_store_bytes(skb, headers + sizeof(*c), m->bytes + sizeof(*c), last + 1, 0);
}

/* Sends one packet of a session. The kernel takes the Ethernet header off for a tunnel. */
__noinline int transmit(struct __sk_buff *skb, struct session *s, const union control *c)
{
	struct clock *clock = element(&bfd_clock, 0);

	if (!clock || !s || !c || !s->program.ifindex)
		return 0;
	const struct program *p = &s->program;
	union message m = {};
	m.control = *c;
	clock->sends++;
	if (p->auth_type && !sign(s, &m, clock->now))
		return 0;
	long failed = p->key.ipv6 ? write_frame(skb, p, &m, IPV6_HEADERS) : write_frame(skb, p, &m, IPV4_HEADERS);
	if (failed)
		return 0;
	skb->priority = PRIORITY_CONTROL;
	if (bpf_clone_redirect(skb, p->ifindex, 0) == 0) {
		s->sent++;
		s->sent_at = clock->now;
	}
	return 0;
}
