// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <time.h>

#include "base/names.h"
#include "command.h"
#include "control/open.h"
#include "output.h"
#include "pcap.h"
#include "store/counters/counters.h"
#include "store/store.h"
#include "store/trace.h"
#include "streams.h"
#include "words.h"

#define BILLION 1000000000ULL

struct tracing {
	const char *pcap_path;
	FILE *pcap;
	uint64_t left; /* packets */
	uint64_t boot; /* the wall time at which CLOCK_MONOTONIC was 0 */
	bool json;
};

static struct text side_text(union pchlb_addr addr, __be16 port)
{
	return endpoint_text(&(struct endpoint){ addr, ntohs(port) });
}

/* NULL for a packet that was forwarded. */
static const char *reason_of(const struct pchlb_trace_event *event)
{
	uint8_t reason = event->reason & ~PCHLB_TRACE_REPLY;

	return reason ? reasons[reason % PCHLB_REASON_COUNT].name : NULL;
}

static bool is_reply(const struct pchlb_trace_event *event)
{
	return event->reason & PCHLB_TRACE_REPLY;
}

/* What has chosen the backend, if the hash has not; or else NULL. */
static const char *keeper_of(const struct pchlb_trace_event *event)
{
	static const char *const names[] = {
		[PCHLB_KEPT_BY_ENTRY] = "entry",
		[PCHLB_KEPT_BY_BASE] = "base",
		[PCHLB_KEPT_BY_PERSISTENCE] = "persistence",
		[PCHLB_KEPT_BY_LOAD] = "load",
		[PCHLB_KEPT_BY_SERVER_ID] = "quic-id",
		[PCHLB_KEPT_BY_LEARNT_ID] = "learnt-id",
		[PCHLB_KEPT_BY_FIRST_FRAGMENT] = "first-fragment",
	};

	if (event->probes || !pchlb_addr_is_set(&event->backend))
		return NULL;
	return names[event->slot < ARRAY_SIZE(names) ? event->slot : PCHLB_KEPT_BY_ENTRY];
}

static void print_json(const struct pchlb_trace_event *event, uint64_t time, const char *interface)
{
	json_auto_t *json = json_pack(
		"{sf so ss ss ss si so? si ss? ss ss? sb ss?}", "time", (double)time / BILLION,
		"interface", json_text(interface), "protocol", proto_name(event->proto), "client",
		side_text(event->client, event->ports.source).s, "destination",
		side_text(event->vip, event->ports.dest).s, "length", event->frame_len, "slot",
		event->probes ? json_integer(event->slot) : NULL, "probes", event->probes,
		"backend",
		pchlb_addr_is_set(&event->backend) ?
			side_text(event->backend, event->backend_port).s :
			NULL,
		"verdict", reason_of(event) ? "drop" : "forward", "reason", reason_of(event),
		"reply", is_reply(event), "kept_by", keeper_of(event));

	json_print_inline(json);
}

static void print_text(const struct pchlb_trace_event *event, uint64_t time, const char *interface)
{
	time_t seconds = (time_t)(time / BILLION);
	char clock[16];

	strftime(clock, sizeof(clock), "%T", localtime(&seconds));
	printf("%s.%06llu %s %s %s %c %s", clock, time % BILLION / 1000,
	       plain_or_quoted(interface).s, proto_name(event->proto),
	       side_text(event->client, event->ports.source).s, is_reply(event) ? '<' : '>',
	       side_text(event->vip, event->ports.dest).s);
	if (event->probes)
		printf(" slot %u probes %u", event->slot, event->probes);
	else if (keeper_of(event) && event->slot != PCHLB_KEPT_BY_ENTRY)
		printf(" kept by %s", keeper_of(event));
	if (pchlb_addr_is_set(&event->backend))
		printf(" backend %s", side_text(event->backend, event->backend_port).s);
	printf(" %s%s", reason_of(event) ? "drop " : "forward", reason_of(event) ?: "");
}

static int begin(struct tracing *tracing)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	tracing->boot = now.tv_sec * BILLION + now.tv_nsec - now_ns();
	tracing->pcap =
		tracing->pcap_path ? pcap_open(tracing->pcap_path, PCHLB_TRACE_BYTES) : NULL;
	if (tracing->pcap_path && !tracing->pcap)
		return -1;
	fputs("tracing; press Ctrl-C to stop\n", stderr);
	return 0;
}

static int on_event(const struct pchlb_trace_event *event, void *data)
{
	struct tracing *tracing = data;
	char interface[IF_NAMESIZE] = "?";
	uint64_t time;

	if (!event)
		return begin(tracing);
	time = tracing->boot + event->time;
	if (tracing->pcap &&
	    pcap_write(tracing->pcap, time, event->frame, event->captured, event->frame_len))
		return -1;
	if (!tracing->pcap || strcmp(tracing->pcap_path, "-") != 0) {
		if_indextoname(event->ifindex, interface);
		(tracing->json ? print_json : print_text)(event, time, interface);
		putchar('\n');
		if (streams_flush())
			return -1;
	}
	return !--tracing->left;
}

static int parse_client(const char *value, struct pchlb_trace_filter *filter)
{
	struct prefix prefix = { .bits = 128 };
	struct endpoint client = {};

	if (strchr(value, '/') ? prefix_parse(value, &prefix) : endpoint_parse(value, &client))
		return fail_in("%s", "--client");
	filter->client = strchr(value, '/') ? prefix.addr : client.addr;
	filter->client_mask = prefix_mask(&prefix);
	filter->client_port = htons(client.port);
	return 0;
}

static int parse_reason(const char *value, struct pchlb_trace_filter *filter)
{
	struct guess guess = { value };

	filter->reasons = strcasecmp(value, "any") ? 0 : ~(1ULL << PCHLB_OK);
	for (int i = PCHLB_OK + 1; i < PCHLB_REASON_COUNT; i++) {
		if (!reasons[i].drop)
			continue;
		if (is_same_name(value, reasons[i].name))
			filter->reasons = 1ULL << i;
		guess_consider(&guess, reasons[i].name);
	}
	if (!filter->reasons)
		return fail(
			"--drop: %s is not a reason; use any, or one that 'pchlb stats --json' lists%s",
			quoted(value).s, guess_text(guess, "").s);
	return 0;
}

static int run(const struct args *args)
{
	const char *client = args_flag(args, "client"), *drop = args_flag(args, "drop");
	const char *count = args_flag(args, "count"), *timeout = args_flag(args, "timeout");
	struct tracing tracing = { args_flag(args, "pcap"), .left = UINT64_MAX,
				   .json = args->json };
	struct pchlb_trace_filter filter = { .reasons = UINT64_MAX };
	struct service service __cleanup(service_free) = {};
	struct service_key key = {};
	uint64_t duration = 0;
	int result;
	BALANCER(balancer);

	result = args->count ? service_word_parse(args->words[0], &key) : 0;
	if (result)
		return result;
	if ((client && parse_client(client, &filter)) || (drop && parse_reason(drop, &filter)))
		return EXIT_USAGE;
	if (count && parse_number(count, 1, UINT32_MAX, &tracing.left))
		return misuse("--count: %s", failure());
	if (timeout && parse_duration(timeout, 1, DAY, &duration))
		return misuse("--timeout: %s", failure());
	if (balancer_open(&balancer, WRITE) ||
	    (args->count && store_read(&balancer, &key, &service)))
		return -1;
	filter.vip = key.vip;
	filter.host_bits = key.host_bits;
	filter.port_min = key.port_min;
	filter.port_max = key.port_max;
	filter.proto = key.proto;
	result = trace_run(&balancer, &filter,
			   timeout ? now_ns() + duration * NS_PER_MS : UINT64_MAX, on_event,
			   &tracing);
	pcap_close(&tracing.pcap);
	return result;
}

static const struct flag flags[] = {
	{ "client", "ADDR[:PORT]|PREFIX", "only these clients" },
	{ "drop", "REASON|any", "only packets dropped for this reason" },
	{ "pcap", "FILE", "also write the first 256 bytes of each frame; '-' for a pipe" },
	{ "count", "N", "stop after so many packets" },
	{ "timeout", "TIME", "stop after this long" },
	{},
};

const struct command trace_command = {
	.name = "trace",
	.synopsis = "[SERVICE]",
	.summary = "Follow packets as they are balanced or dropped",
	.details =
		"A reply through NAT has '<' between its client and its VIP. With --json it prints one\n"
		"object a line.",
	.examples = "pchlb trace 198.18.0.1:80 --client 203.0.113.0/24 --count 10\n"
		    "pchlb trace --drop any --pcap drops.pcap --timeout 10s",
	.max_words = 1,
	.flags = flags,
	.run = run,
};
