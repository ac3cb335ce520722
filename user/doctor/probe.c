// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/open.h"
#include "control/prepare.h"
#include "control/reconcile.h"
#include "probe.h"
#include "store/store.h"
#include "sys/system.h"

/*
 * Finds a VIP and port that are this service's and no narrower one's. Its check's port comes first.
 */
static bool find_target(const struct services *services, const struct service *service,
			struct endpoint *target)
{
	const struct service_key *key = &service->key;
	uint32_t checked = check_of(service, 0)->port;
	uint32_t port =
		checked >= key->port_min && checked <= key->port_max ? checked : key->port_min;

	for (port = max(port, 1U); port <= key->port_max; port++) {
		target->port = port;
		if (via_vip_address(services, service, port, &target->addr))
			return true;
	}
	return false;
}

/* Returns where to send the probes. If there is nowhere, the port is 0, and it reports why. */
static struct endpoint prepare_service(struct findings *findings, const struct balancer *balancer,
				       const struct services *services,
				       const struct service *service, union pchlb_addr *source)
{
	struct text name = service_key_text(&service->key), word = shell_word(name.s);
	struct endpoint target = {};

	if (!pchlb_has_handshake(service->key.proto)) {
		report(findings, "probe-skipped", ADVICE,
		       text("service %s is not probed, because UDP has no handshake; a health check "
			    "with 'via: vip' can test it",
			    name.s),
		       text("pchlb stats %s", word.s));
	} else if (!find_target(services, service, &target)) {
		report(findings, "probe-skipped", ADVICE,
		       text("service %s is not probed, because narrower services take its ports",
			    name.s),
		       text("pchlb stats %s", word.s));
	} else if (via_vip_find(balancer, services, service, &target.addr, source)) {
		report(findings, "probe-failed", PROBLEM,
		       text("service %s cannot be probed: %s", name.s, failure()),
		       text("ip route get %s", addr_text(&target.addr).s));
	} else {
		return target;
	}
	return (struct endpoint){};
}

/* A backend reaches our usual address directly, whichever way its route to clients leads. */
static void advise_on_return_route(struct findings *findings, const struct service *service)
{
	if (pchlb_mode_translation(service->options.mode) == PCHLB_TRANSLATE_DESTINATION)
		report(findings, "probe-return-route", ADVICE,
		       text("this probe does not test the route from the backends of %s to clients; "
			    "for that, probe from an address of this host that no router knows",
			    service_key_text(&service->key).s),
		       text("pchlb doctor --probe --from ADDR"));
}

static void list_probes(struct probes *probes, struct findings *findings,
			const struct balancer *balancer, const union pchlb_addr from[2])
{
	struct services services __cleanup(services_free) = store_read_all(balancer);

	for_each(service, services.items, services.count) {
		const union pchlb_addr *client = &from[pchlb_addr_is_v4(&service->key.vip)];
		union pchlb_addr source = {};
		struct endpoint target =
			prepare_service(findings, balancer, &services, service, &source);

		if (target.port && !pchlb_addr_is_set(client))
			advise_on_return_route(findings, service);
		for_each(backend, service->backends, service->backend_count) {
			struct steering steering = steering_to(&services, backend, &source);

			if (pchlb_addr_is_set(client))
				steering.source = *client;
			if (backend_is_alive(backend))
				*append(probes->items, probes->count) =
					(struct probe){ service->key, backend->at, steering,
							target };
		}
	}
}

/* It does not use report(), because every backend that fails must be named. */
static void report_backend(struct findings *findings, const struct probe *probe, const char *id,
			   enum severity severity, struct text what)
{
	struct text service = service_key_text(&probe->service);
	struct text backend = endpoint_text(&probe->backend);

	*append(findings->items, findings->count) = (struct finding){
		id, severity, text("backend %s of %s %s", backend.s, service.s, what.s),
		severity == PROBLEM ? text("pchlb backend down %s %s", shell_word(service.s).s,
					   shell_word(backend.s).s) :
				      text("pchlb status %s", shell_word(service.s).s)
	};
}

static void report_result(struct findings *findings, const struct probe *probe)
{
	/* In a range of ports, the backend need not listen on the one that was tried. */
	bool one_port = probe->service.port_min == probe->service.port_max;

	switch (probe->result) {
	case PROBE_SILENT:
		report_backend(
			findings, probe, "probe-silent", PROBLEM,
			text("does not answer a SYN through the datapath; run 'pchlb doctor' "
			     "there, and look for a filter on the way"));
		break;
	case PROBE_REFUSED:
		report_backend(
			findings, probe, "probe-refused", one_port ? PROBLEM : ADVICE,
			text("refuses a connection to port %u; no server listens there, or a "
			     "firewall rejects it",
			     probe->vip.port));
		break;
	case PROBE_UNREACHABLE:
		report_backend(
			findings, probe, "probe-unreachable", PROBLEM,
			text("cannot be reached through the datapath: %s", strerror(probe->error)));
		break;
	case PROBE_STALLED:
		report_backend(
			findings, probe, "probe-stalled", PROBLEM,
			text("gets small packets, but one of %u bytes is lost with no ICMP error, so "
			     "uploads hang; look for a smaller MTU on the way, as on a switch's port",
			     probe->size));
		break;
	case PROBE_SKIPPED:
		if (probe->vip.port)
			report(findings, "probe-failed", PROBLEM,
			       text("some backends of %s were not probed: %s",
				    service_key_text(&probe->service).s,
				    probe->error ? strerror(probe->error) : "the time ran out"),
			       text("pchlb status %s",
				    shell_word(service_key_text(&probe->service).s).s));
		break;
	case PROBE_ANSWERED:
		if (probe->size_error)
			report(findings, "probe-skipped", ADVICE,
			       text("no packet of full size was tried, because that needs a raw socket, and so "
				    "CAP_NET_RAW: %s",
				    strerror(probe->size_error)),
			       text("sudo pchlb doctor --probe"));
		break;
	case PROBE_RESULTS:
		break;
	}
}

static bool keep_going(void *balancer)
{
	egress_renew(balancer);
	return !was_interrupted();
}

/* The lock was given up meanwhile, so the balancer must be looked for again. */
static int finish(const struct pchlb_state *before)
{
	BALANCER(balancer);

	if (balancer_open(&balancer, WRITE) || egress_give_back(&balancer))
		return -1;
	if (was_interrupted())
		return fail("the probe was interrupted");
	if (balancer.state->secret != before->secret ||
	    balancer.state->generation != before->generation)
		return fail("the balancer was replaced during the probe; run it again");
	return 0;
}

int doctor_probe(struct probes *probes, struct findings *findings, const union pchlb_addr from[2])
{
	BALANCER(balancer);

	for_each(addr, from, 2)
		if (pchlb_addr_is_set(addr) && !addr_is_local(addr))
			return fail("--from: %s is not an address of this host; add it with "
				    "'ip addr add %s dev lo'",
				    addr_text(addr).s, addr_text(addr).s);
	if (balancer_open(&balancer, WRITE))
		return -1;
	catch_interrupts();
	if (egress_borrow(&balancer))
		return -1;
	list_probes(probes, findings, &balancer, from);
	egress_renew(&balancer);
	/* Other commands and the daemon must not wait for backends that are silent. */
	balancer_unlock(&balancer);
	handshakes_run(probes, keep_going, &balancer);
	if (finish(balancer.state))
		return -1;
	for_each(probe, probes->items, probes->count)
		report_result(findings, probe);
	return 0;
}
