// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* No label holds text that a user chose: addresses and names are all in our own spelling. */
#include <inttypes.h>

#include "health.h"
#include "metrics.h"
#include "model/fingerprint.h"
#include "model/table.h"
#include "store/flows.h"
#include "store/view.h"

static void family(struct evbuffer *out, const char *name, const char *help)
{
	evbuffer_add_printf(out, "# HELP pchlb_%s %s.\n# TYPE pchlb_%s %s\n", name, help, name,
			    strstr(name, "_total") ? "counter" : "gauge");
}

static void sample(struct evbuffer *out, const char *name, struct text labels, uint64_t value)
{
	evbuffer_add_printf(out, "pchlb_%s%s %" PRIu64 "\n", name, labels.s, value);
}

static void single(struct evbuffer *out, const char *name, const char *help, uint64_t value)
{
	family(out, name, help);
	sample(out, name, text("%s", ""), value);
}

enum figure {
	PACKETS,
	BYTES,
	REPLY_PACKETS,
	REPLY_BYTES,
	AVAILABLE,
	FAILING,
	SILENT,
};

static uint64_t figure_of(enum figure figure, const struct service *service,
			  const struct backend *backend)
{
	const struct traffic *traffic = backend ? &backend->traffic : &service->traffic;
	uint64_t sum = 0;

	switch (figure) {
	case PACKETS:
		return traffic->of[PCHLB_FROM_CLIENT].packets;
	case BYTES:
		return traffic->of[PCHLB_FROM_CLIENT].bytes;
	case REPLY_PACKETS:
		return traffic->of[PCHLB_FROM_BACKEND].packets;
	case REPLY_BYTES:
		return traffic->of[PCHLB_FROM_BACKEND].bytes;
	case SILENT:
		return backend ? backend->silent : service->silent;
	case AVAILABLE:
	case FAILING:
		break;
	}
	if (backend)
		return figure == AVAILABLE ? backend_is_available(backend) :
					     backend->health.failing;
	for_each(each, service->backends, service->backend_count)
		sum += figure_of(figure, service, each);
	return sum;
}

static const struct metric {
	const char *name, *help;
	enum figure figure;
	bool by_backend;
	bool nat_only;
} metrics[] = {
	{ "service_packets_total", "Clients' packets sent to the service's backends", PACKETS },
	{ "service_bytes_total", "Bytes of those IP packets", BYTES },
	{ "service_available_backends", "Backends that take new flows", AVAILABLE },
	{ "backend_packets_total", "Clients' packets sent to the backend", PACKETS, true },
	{ "backend_bytes_total", "Bytes of those IP packets", BYTES, true },
	{ "service_reply_packets_total", "Replies sent back to clients through NAT", REPLY_PACKETS,
	  .nat_only = true },
	{ "service_reply_bytes_total", "Bytes of those IP packets", REPLY_BYTES, .nat_only = true },
	{ "backend_reply_packets_total", "The backend's replies through NAT", REPLY_PACKETS, true,
	  true },
	{ "backend_reply_bytes_total", "Bytes of those IP packets", REPLY_BYTES, true, true },
	{ "backend_available", "Whether the backend takes new flows", AVAILABLE, true },
	{ "backend_failing", "Whether the backend fails its health checks", FAILING, true },
	{ "backend_silent", "Whether the backend gets SYNs and completes no connection", SILENT,
	  true },
	{ "service_silent", "Whether the whole service gets SYNs and almost nothing else", SILENT },
};

static void write_metric(struct evbuffer *out, const struct metric *metric,
			 const struct services *services)
{
	family(out, metric->name, metric->help);
	for_each(service, services->items, services->count) {
		struct text name = service_key_text(&service->key);

		if (metric->nat_only && !pchlb_mode_is_nat(service->options.mode))
			continue;
		if (!metric->by_backend) {
			sample(out, metric->name, text("{service=\"%s\"}", name.s),
			       figure_of(metric->figure, service, NULL));
			continue;
		}
		for_each(backend, service->backends, service->backend_count)
			sample(out, metric->name,
			       text("{service=\"%s\",backend=\"%s\"}", name.s,
				    endpoint_text(&backend->at).s),
			       figure_of(metric->figure, service, backend));
	}
}

static void write_probes(struct evbuffer *out, const struct services *services)
{
	family(out, "service_expected_probes",
	       "Probes that the hash needs for a new flow, on average");
	for_each(service, services->items, services->count)
		evbuffer_add_printf(out, "pchlb_service_expected_probes{service=\"%s\"} %g\n",
				    service_key_text(&service->key).s, expected_probes(service));
}

static void write_counters(struct evbuffer *out, const struct pchlb_stats *stats)
{
	static const char *const outcomes[] = { "passed", "failed", "undecided" };

	family(out, "drops_total", "Packets dropped");
	for (int i = PCHLB_OK + 1; i < PCHLB_REASON_COUNT; i++)
		if (reasons[i].drop)
			sample(out, "drops_total", text("{reason=\"%s\"}", reasons[i].name),
			       stats->reasons[i]);
	family(out, "events_total", "Packets that took an unusual way");
	for (int i = PCHLB_OK + 1; i < PCHLB_REASON_COUNT; i++)
		if (!reasons[i].drop)
			sample(out, "events_total", text("{event=\"%s\"}", reasons[i].name),
			       stats->reasons[i]);
	family(out, "checks_total", "Health checks since the daemon started");
	for (int i = 0; i < OUTCOMES; i++)
		sample(out, "checks_total", text("{result=\"%s\"}", outcomes[i]), checks_done[i]);
}

int metrics_write(struct evbuffer *out)
{
	struct view view __cleanup(view_free) = {};
	uint64_t tracked, translated, fingerprint;
	BALANCER(balancer);

	if (balancer_open(&balancer, READ) || view_read(&view, &balancer, NULL))
		return -1;
	balancer_unlock(&balancer);
	if (flows_count(&balancer, &tracked, &translated))
		return -1;
	fingerprint = services_fingerprint(&view.services);
	family(out, "info", "The release, and the fingerprint as 'pchlb status' shows it");
	sample(out, "info",
	       text("{version=\"" VERSION "\",fingerprint=\"%s\"}",
		    fingerprint_text(fingerprint).s),
	       1);
	single(out, "withdrawn", "Whether the node is withdrawn for maintenance", view.withdrawn);
	for_each(metric, metrics, ARRAY_SIZE(metrics))
		write_metric(out, metric, &view.services);
	write_probes(out, &view.services);
	write_counters(out, &view.stats);
	family(out, "flows", "Entries in use");
	sample(out, "flows", text("{table=\"track\"}"), tracked);
	sample(out, "flows", text("{table=\"nat\"}"), translated);
	family(out, "flows_limit", "Entries that there is room for");
	sample(out, "flows_limit", text("{table=\"track\"}"), view.limits.flows);
	sample(out, "flows_limit", text("{table=\"nat\"}"), view.limits.nat_flows);
	return 0;
}
