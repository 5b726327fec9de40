/* Finding a BFD datagram in a frame, and checking its sums. */
#pragma once

#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include "transmit.h"

#define PORT_SINGLE_HOP 3784
#define PORT_MULTIHOP 4784
#define PORT_MICRO 6784

#define IPV4_FRAGMENT 0x3fff
#define IPV6_OPTION_HEADERS 3
#define PIECE 64

struct datagram {
	struct path_key key; /* as for a received packet: the peer is the source */
	__u64 ip_sum, udp_sum; /* of the IPv4 header without its options, and of the UDP header */
	__u32 ip_at, udp_at, ip_end;
	__u16 udp_len;
	__be16 checksum;
	__u8 ttl;
};

/* As bpf_skb_load_bytes, without the call where the bytes are at hand. */
#define load(skb, at, to)                                                     \
	({                                                                    \
		__u8 *from = (__u8 *)(long)(skb)->data + ((at) & 0x1ffe);     \
		long failed = 0;                                              \
		if (from + sizeof(*(to)) <= (__u8 *)(long)(skb)->data_end)    \
			copy_halves(to, from, sizeof(*(to)));                 \
		else                                                          \
			failed = bpf_skb_load_bytes(skb, at, to, sizeof(*(to))); \
		failed;                                                       \
	})

static __always_inline bool parse_ipv4(struct __sk_buff *skb, struct datagram *d)
{
	struct iphdr ip;

	if (load(skb, d->ip_at, &ip) || ip.protocol != IPPROTO_UDP)
		return false;
	if (ip.version != 4 || ip.ihl < 5 || ip.frag_off & bpf_htons(IPV4_FRAGMENT))
		return false;
	*(__be32 *)d->key.peer = ip.saddr;
	*(__be32 *)d->key.local = ip.daddr;
	d->ttl = ip.ttl;
	for (int i = 0; i < sizeof(ip) / 4; i++)
		d->ip_sum += ((__u32 *)&ip)[i];
	d->udp_at = d->ip_at + ip.ihl * 4;
	d->ip_end = d->ip_at + bpf_ntohs(ip.tot_len);
	return true;
}

static __always_inline bool parse_ipv6(struct __sk_buff *skb, struct datagram *d)
{
	struct ipv6hdr ip;

	if (load(skb, d->ip_at, &ip) || ip.version != 6)
		return false;
	__builtin_memcpy(d->key.peer, &ip.saddr, sizeof(ip.saddr));
	__builtin_memcpy(d->key.local, &ip.daddr, sizeof(ip.daddr));
	d->key.ipv6 = true;
	d->ttl = ip.hop_limit;
	d->udp_at = d->ip_at + sizeof(ip);
	d->ip_end = d->udp_at + bpf_ntohs(ip.payload_len);

	struct ipv6_opt_hdr option = {.nexthdr = ip.nexthdr};
	for (int i = 0; i < IPV6_OPTION_HEADERS; i++) {
		if (option.nexthdr != IPPROTO_HOPOPTS && option.nexthdr != IPPROTO_DSTOPTS)
			break;
		if (bpf_skb_load_bytes(skb, d->udp_at, &option, sizeof(option)))
			return false;
		d->udp_at += 8 + option.hdrlen * 8;
	}
	return option.nexthdr == IPPROTO_UDP;
}

static __always_inline bool parse_ip(struct __sk_buff *skb, struct datagram *d)
{
	if (skb->protocol == bpf_htons(ETH_P_IP))
		return parse_ipv4(skb, d);
	return skb->protocol == bpf_htons(ETH_P_IPV6) && parse_ipv6(skb, d);
}

/* Set in bfd_vrfs for a port of a bridge or LAG. It matches no VRF: which one a packet
 * is in shows only once it has reached the master.
 */
#define PORT_FLAG (1U << 31)

static __always_inline __u32 vrf_of(__u32 ifindex)
{
	__u32 *vrf = look_up(&bfd_vrfs, &ifindex);

	return vrf ? *vrf : ~0U;
}

/* Fills in d, whose ip_at is set, if the frame holds a whole datagram to a BFD port. */
static __always_inline bool parse(struct __sk_buff *skb, struct datagram *d)
{
	struct udphdr udp;

	if (skb->vlan_present && skb->vlan_tci & 0xfff)
		return false; /* the VLAN's own interface will see it */
	if (!parse_ip(skb, d))
		return false;
	if (load(skb, d->udp_at, &udp))
		return false;
	d->key.port = bpf_ntohs(udp.dest);
	d->udp_len = bpf_ntohs(udp.len);
	d->checksum = udp.check;
	d->udp_sum = udp.source + udp.dest + udp.len + udp.check;
	if (d->key.port == PORT_MULTIHOP) {
		d->key.scope = vrf_of(skb->ifindex);
	} else if (d->key.port == PORT_SINGLE_HOP || d->key.port == PORT_MICRO) {
		d->key.scope = skb->ifindex;
	} else {
		return false;
	}
	return d->udp_len >= sizeof(udp) && d->udp_at + d->udp_len <= d->ip_end && d->ip_end <= skb->len;
}

/* Returns the ones' complement sum of at most PIECE bytes, or -1. */
__noinline int sum_piece(struct __sk_buff *skb, __u32 at, __u32 len)
{
	__u64 words[PIECE / 8] = {}, sum = 0, last = len - 1;

	/* Only in this form can the verifier of Linux 6.1 see that len is not zero. */
	asm volatile("" : "+r"(last));
	if (last >= PIECE || bpf_skb_load_bytes(skb, at, words, last + 1))
		return -1;
	for (int i = 0; i < PIECE / 8; i++)
		sum += sum_word(words[i]);
	return fold(sum);
}

struct summing {
	struct __sk_buff *skb;
	__u32 at, len;
	__u64 *sum;
};

/* The running sum lives in a map, where the verifier does not track it. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} bfd_sum SEC(".maps");

static long sum_step(__u32 i, struct summing *s)
{
	*s->sum += (__u32)sum_piece(s->skb, s->at + i * PIECE, MIN(s->len - i * PIECE, PIECE));
	return 0;
}

/* Reads a datagram's message into m, which is zero. What is missing stays so, and
 * validate names the fault.
 */
static __always_inline void load_message(struct __sk_buff *skb, const struct datagram *d, union message *m)
{
	__u32 at = d->udp_at + sizeof(struct udphdr);

	load(skb, at, &m->control);
	__u64 last = last_of_section(m);
	if (last < LONGEST_SECTION)
		bpf_skb_load_bytes(skb, at + sizeof(m->control), m->bytes + sizeof(m->control), last + 1);
}

static __always_inline bool ipv4_checksum_holds(struct __sk_buff *skb, const struct datagram *d)
{
	__u32 ip_len = d->udp_at - d->ip_at;
	bool has_options = ip_len != sizeof(struct iphdr);

	return (has_options ? sum_piece(skb, d->ip_at, ip_len) : fold(d->ip_sum)) == 0xffff;
}

static __always_inline bool checksums_hold(struct __sk_buff *skb, const struct datagram *d, const union message *m)
{
	if (!d->key.ipv6 && !ipv4_checksum_holds(skb, d))
		return false;
	if (!d->checksum)
		return !d->key.ipv6;

	const __u64 *addresses = (const __u64 *)&d->key;
	__u64 pseudo = bpf_htons(IPPROTO_UDP) + bpf_htons(d->udp_len);
	for (int i = 0; i < 4; i++)
		pseudo += sum_word(addresses[i]);
	/* A packet that never left this machine still waits for checksum offload,
	 * with only the pseudo-header's sum in the field.
	 */
	if (d->checksum == fold(pseudo))
		return true;
	bool whole = m->control.length >= sizeof(m->control) && m->control.length <= LONGEST_MESSAGE;
	if (whole && d->udp_len == sizeof(struct udphdr) + m->control.length)
		return fold(pseudo + d->udp_sum + sum_message(m)) == 0xffff;

	struct summing s = {.skb = skb, .at = d->udp_at, .len = d->udp_len, .sum = element(&bfd_sum, 0)};
	if (!s.sum)
		return false;
	*s.sum = pseudo;
	bpf_loop((s.len + PIECE - 1) / PIECE, sum_step, &s, 0);
	return fold(*s.sum) == 0xffff;
}
