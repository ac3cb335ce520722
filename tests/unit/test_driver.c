// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The choice of native XDP and of redirects, for drivers that no test can run. */
#include "model/interface/driver.h"
#include "support.h"

#define RUNS (XDP_CAN_RUN | XDP_CAN_REDIRECT)
#define JUMBO_RUNS (RUNS | XDP_CAN_RECEIVE_BUFFERS)
#define EVERYTHING (JUMBO_RUNS | XDP_CAN_BE_TARGET | XDP_CAN_SEND_BUFFERS)
#define SAYS(flags) .has_features = true, .features = (flags)
#define ATTACHED(flags) SAYS(flags), .attached = true

/* What a case leaves out is that of a plain NIC, with a queue for each CPU. */
static struct nic completed(struct nic nic)
{
	strcpy(nic.name, "eth0");
	nic.mtu = nic.mtu ?: 1500;
	nic.cpus = nic.cpus ?: 8;
	nic.queues = nic.queues ?: 8;
	nic.max_queues = nic.max_queues ?: 16;
	nic.page_size = nic.page_size ?: 4096;
	return nic;
}

static void assert_objects(const struct nics *nics, const char *words)
{
	struct text why = xdp_objection(nics).why;

	if (words ? !strstr(why.s, words) : why.s[0])
		fail_msg("%s with MTU %u: wanted '%s', got '%s'", nics->items->driver,
			 nics->items->mtu, words ?: "", why.s);
}

static void native_xdp_is_taken_only_where_it_works(void **state)
{
	static const struct {
		struct nic nic;
		const char *words; /* NULL if nothing speaks against it */
	} cases[] = {
		{ { .driver = "mlx5_core", .mtu = 3498, .striding_rq = true } },
		{ { .driver = "mlx5_core", .mtu = 3499, .striding_rq = true },
		  "hides the headers" },
		{ { .driver = "mlx5_core", .mtu = 9000, .striding_rq = true, SAYS(EVERYTHING) },
		  "hides the headers" },
		{ { .driver = "mlx5_core", .mtu = 9000, .striding_rq = true, .page_size = 65536 } },
		{ { .driver = "mlx5_core", .mtu = 9000 } },
		{ { .driver = "mlx5_core", .cpus = 128 } },
		{ { .driver = "mlx5_core", .lro = true, SAYS(0) }, "eth0 lro off" },
		{ { .driver = "mlx5_core", .hardware_gro = true }, "eth0 rx-gro-hw off" },
		{ { .driver = "mlx4_en", SAYS(RUNS) } },
		{ { .driver = "mlx4_en", .mtu = 9000, SAYS(RUNS) }, "above 3498" },
		{ { .driver = "ice", .legacy_rx = true, SAYS(JUMBO_RUNS) }, "legacy-rx off" },
		{ { .driver = "i40e", .legacy_rx = true }, "legacy-rx off" },
		{ { .driver = "ixgbe", .legacy_rx = true }, "legacy-rx off" },
		{ { .driver = "ixgbe", .lro = true }, "lro off" },
		{ { .driver = "ice", .page_size = 65536 }, "too little room" },
		{ { .driver = "ice", .mtu = 9000 }, "above 3046" },
		{ { .driver = "ice", .mtu = 9000, SAYS(JUMBO_RUNS) } },
		{ { .driver = "bnxt_en", .mtu = 9000, .lro = true } },
		{ { .driver = "ena" } },
		{ { .driver = "ena", .queues = 9, SAYS(0) }, "eth0 combined 8" },
		{ { .driver = "ena", .mtu = 9001 }, "above 3498" },
		{ { .driver = "gve", SAYS(RUNS) }, "no room for a tunnel's headers" },
		{ { .driver = "gve", .queues = 16 }, "no room for a tunnel's headers" },
		{ { .driver = "gve", .coalesces = true, SAYS(RUNS) } },
		{ { .driver = "gve", .coalesces = true, SAYS(0) }, "offers no native XDP" },
		{ { .driver = "gve", .coalesces = true, .queues = 16 }, "eth0 rx 8 tx 8" },
		{ { .driver = "gve", .coalesces = true, .mtu = 8896 }, "above 2032" },
		{ { .driver = "hv_netvsc", SAYS(RUNS) } },
		{ { .driver = "hv_netvsc", .lro = true }, "lro off" },
		{ { .driver = "hv_netvsc", .mtu = 4000 }, "above 3506" },
		{ { .driver = "virtio_net", .mtu = 4000 }, "above 3498" },
		{ { .driver = "virtio_net", .hardware_gro = true, SAYS(JUMBO_RUNS) } },
		{ { .driver = "virtio_net", .hardware_gro = true, SAYS(RUNS) }, "not mergeable" },
		{ { .driver = "virtio_net", SAYS(RUNS) } },
		{ { .driver = "e1000e", SAYS(0) }, "offers no native XDP" },
		{ { .driver = "unheard-of", .mtu = 9000 } },
	};

	for_each(one, cases, ARRAY_SIZE(cases)) {
		struct nic nic = completed(one->nic);

		assert_objects(&(struct nics){ &nic, 1 }, one->words);
	}
}

static void only_known_drivers_are_said_to_offer_xdp(void **state)
{
	assert_true(xdp_is_offered(&(struct nic){ .driver = "igb" }));
	assert_false(xdp_is_offered(&(struct nic){ .driver = "igb", SAYS(0) }));
	assert_false(xdp_is_offered(&(struct nic){ .driver = "unheard-of" }));
	assert_true(xdp_is_offered(&(struct nic){ .driver = "unheard-of", SAYS(RUNS) }));
}

static void a_redirect_goes_only_where_it_works(void **state)
{
	static const struct {
		struct nic from, to;
		bool works;
	} cases[] = {
		{ { .driver = "mlx4_en" }, { .driver = "ice" }, true },
		{ { .driver = "ice" }, { .driver = "mlx4_en" }, false },
		{ { .driver = "ice" }, { .driver = "mlx5_core" }, true },
		{ { .driver = "ice" }, { .driver = "mlx5_core", .cpus = 9 }, false },
		{ { .driver = "ice" },
		  { .driver = "i40e", .cpus = 9, ATTACHED(EVERYTHING) },
		  false },
		{ { .driver = "ice" }, { .driver = "ixgbe", .cpus = 9 }, true },
		{ { .driver = "ice" }, { .driver = "unheard-of", ATTACHED(RUNS) }, false },
		{ { .driver = "unheard-of", ATTACHED(XDP_CAN_RUN) }, { .driver = "ice" }, false },
		{ { .driver = "mlx5_core", .mtu = 9000 }, { .driver = "mlx5_core" }, true },
		{ { .driver = "mlx5_core", .mtu = 9000 },
		  { .driver = "mlx5_core", .mtu = 9000 },
		  false },
		{ { .driver = "ice", .mtu = 9000, ATTACHED(EVERYTHING) },
		  { .driver = "ice", .mtu = 9000, ATTACHED(EVERYTHING) },
		  true },
		{ { .driver = "ice", .mtu = 9000, ATTACHED(EVERYTHING) },
		  { .driver = "bnxt_en", .mtu = 9000, ATTACHED(EVERYTHING) },
		  false },
		{ { .driver = "ice", .mtu = 9000, ATTACHED(EVERYTHING) },
		  { .driver = "ena", .mtu = 3400, ATTACHED(RUNS | XDP_CAN_BE_TARGET) },
		  false },
	};

	for_each(one, cases, ARRAY_SIZE(cases)) {
		struct nic from = completed(one->from), to = completed(one->to);

		if (xdp_can_redirect(&(struct nics){ &from, 1 }, &(struct nics){ &to, 1 }) !=
		    one->works)
			fail_msg("case %td, from %s to %s", one - cases, from.driver, to.driver);
		assert_true(xdp_can_return(&(struct nics){ &to, 1 }));
	}
}

static void a_bond_has_the_limits_of_each_member(void **state)
{
	static const struct {
		struct nic second;
		const char *words;
		bool returns;
	} cases[] = {
		/* Before the attach, a driver does not yet claim to be a target. */
		{ { .driver = "ice", SAYS(JUMBO_RUNS) }, NULL, true },
		{ { .driver = "ice", .legacy_rx = true }, "legacy-rx", true },
		{ { .driver = "mlx4_en" }, "takes no redirected frames", false },
		{ { .driver = "mlx5_core", .cpus = 96, .queues = 63 }, "has 63 queues", false },
		{ { .driver = "veth", ATTACHED(JUMBO_RUNS) }, "takes no redirected frames", false },
	};

	for_each(one, cases, ARRAY_SIZE(cases)) {
		struct nic members[] = { completed((struct nic){ .driver = "ixgbe" }),
					 completed(one->second) };
		struct nics bond = { members, ARRAY_SIZE(members), .bonded = true };

		assert_objects(&bond, one->words);
		assert_int_equal(xdp_can_return(&bond), one->returns);
	}
}

static void a_nic_has_the_limits_of_its_virtual_function(void **state)
{
	static const struct {
		struct nic function;
		const char *words;
		bool is_target;
	} cases[] = {
		{ { .driver = "mana" }, NULL, true },
		{ { .driver = "mlx5_core" }, NULL, true },
		{ { .driver = "mlx5_core", .lro = true }, "lro off", true },
		{ { .driver = "mlx5_core", .cpus = 64 }, "has 8 queues", false },
		{ { .driver = "mlx4_en" }, "through its virtual function", false },
	};
	struct nic other = completed((struct nic){ .driver = "ice" });

	for_each(one, cases, ARRAY_SIZE(cases)) {
		struct nic both[] = { completed((struct nic){ .driver = "hv_netvsc" }),
				      completed(one->function) };
		struct nics nics = { both, ARRAY_SIZE(both) };

		assert_objects(&nics, one->words);
		assert_int_equal(xdp_can_return(&nics), one->is_target);
		assert_int_equal(xdp_can_redirect(&(struct nics){ &other, 1 }, &nics),
				 one->is_target);
	}
}

static void errors_are_told_from_chosen_drops(void **state)
{
	static const struct {
		const char *driver, *statistic;
		bool is_error;
	} cases[] = {
		{ "mlx5_core", "rx_xdp_tx_err", true },
		{ "mlx5_core", "tx12_xdp_full", true },
		{ "mlx5_core", "rx_xdp_drop" },
		{ "mlx5_core", "rx_xdp_tx_xmit" },
		{ "mlx4_en", "rx3_xdp_redirect_fail", true },
		{ "ice", "tx_busy", true },
		{ "ixgbe", "tx_busy" },
		{ "ena", "queue_0_rx_xdp_aborted", true },
		{ "ena", "queue_4_xdp_tx_prepare_ctx_err", true },
		{ "ena", "queue_0_rx_xdp_drop" },
		{ "virtio_net", "tx_queue_0_xdp_tx_drops", true },
		{ "virtio_net", "rx_queue_0_drops" },
		{ "virtio_net", "rx0_xdp_drops" },
		{ "veth", "rx_queue_10_drops", true },
		{ "veth", "tx_queue_0_xdp_xmit_errors", true },
		{ "veth", "rx_queue_0_xdp_drops" },
	};

	for_each(one, cases, ARRAY_SIZE(cases))
		if (is_xdp_error(one->driver, one->statistic) != one->is_error)
			fail_msg("%s of %s", one->statistic, one->driver);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(native_xdp_is_taken_only_where_it_works),
		cmocka_unit_test(only_known_drivers_are_said_to_offer_xdp),
		cmocka_unit_test(a_redirect_goes_only_where_it_works),
		cmocka_unit_test(a_bond_has_the_limits_of_each_member),
		cmocka_unit_test(a_nic_has_the_limits_of_its_virtual_function),
		cmocka_unit_test(errors_are_told_from_chosen_drops),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
