/* The kernel half of the ebpf HAL: its entry points. */

#include "caught.h"
#include "pacer.h"
#include "receive.h"

/* On the ingress of the pacer's walker end. */
SEC("tc")
int bfd_pace(struct __sk_buff *skb)
{
	on_token(skb);
	return consumed;
}

/* On the ingress of Ethernet interfaces. */
SEC("tc")
int bfd_receive(struct __sk_buff *skb)
{
	return receive(skb, ETH_HLEN);
}

/* On the ingress of tunnels, and of other interfaces without a link layer. */
SEC("tc")
int bfd_receive_ip(struct __sk_buff *skb)
{
	return receive(skb, 0);
}

/* Attached nowhere: the agent runs it on a struct caught. */
SEC("tc")
int bfd_caught(struct __sk_buff *skb)
{
	return receive_caught(skb);
}

/* On the egress of Ethernet interfaces, if asked for. */
SEC("tc")
int bfd_guard(struct __sk_buff *skb)
{
	return guard(skb);
}

/* Has these types described in the object, for bpf2go. */
const struct {
	struct caught caught;
	struct keyring keyring;
	struct record record;
	struct session session;
	struct timetable timetable;
} *const described_types __attribute__((unused));
