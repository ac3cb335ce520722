// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Settings as they are stored in maps. */
#include "model/service/options.h"
#include "model/settings/pack.h"
#include "support.h"

static void every_stored_setting_has_a_tag_of_its_own(void **state)
{
	const struct setting *tables[] = { stored_service_settings, backend_settings,
					   check_settings, discover_settings };

	for (size_t i = 0; i < ARRAY_SIZE(tables); i++) {
		bool taken[UINT8_MAX + 1] = { true };

		for_each_setting(setting, tables[i]) {
			assert_false(taken[setting->tag]);
			taken[setting->tag] = true;
		}
	}
}

/* These bytes are part of map layout 2. */
static void the_format_is_pinned(void **state)
{
	static const uint8_t stored[] = "\x01\x01\x02"
					"\x02\x00"
					"\x05\x08\x01\x00\x00\x00\x00\x00\x00\x80"
					"\x06\x0b"
					"10.0.0.0/24"
					"\x07\x02\x34\x12";
	const struct service_options defaults = service_default().options;
	struct service_options options = defaults, read = defaults;
	struct packed packed __cleanup(packed_free) = {};
	const uint8_t *at = stored;

	options.mode = PCHLB_MODE_GUE;
	options.flows = PCHLB_FLOWS_STATELESS;
	options.seed = 0x8000000000000001;
	options.gue_port = 0x1234;
	assert_int_equal(prefix_parse("10.0.0.0/24", &options.source[true]), 0);
	settings_pack(&packed, stored_service_settings, &options, &defaults);
	assert_int_equal(packed.size, sizeof(stored));
	assert_memory_equal(packed.bytes, stored, sizeof(stored));
	settings_unpack(&at, stored_service_settings, &read);
	assert_false(settings_differ(stored_service_settings, &read, &options));
	assert_ptr_equal(at, stored + sizeof(stored));
}

static void an_owner_is_stored_but_is_no_setting(void **state)
{
	static const uint8_t stored[] = "\x11\x0a"
					"kubernetes";
	const struct service_options defaults = service_default().options;
	struct service_options options = defaults, read = defaults;
	struct packed packed __cleanup(packed_free) = {};
	const uint8_t *at = stored;

	strcpy(options.owner, "kubernetes");
	settings_pack(&packed, stored_service_settings, &options, &defaults);
	assert_int_equal(packed.size, sizeof(stored));
	assert_memory_equal(packed.bytes, stored, sizeof(stored));
	settings_unpack(&at, stored_service_settings, &read);
	assert_string_equal(read.owner, "kubernetes");
	assert_false(settings_differ(service_settings, &read, &defaults));
}

static void an_unknown_tag_is_skipped_and_a_missing_one_has_its_default(void **state)
{
	static const uint8_t stored[] = { 200, 3, 0, 1, 0, /* shed: */ 2, 1, 30, 0 };
	struct backend_options options = backend_default().options;
	const uint8_t *at = stored;

	settings_unpack(&at, backend_settings, &options);
	assert_int_equal(options.weight, 1);
	assert_int_equal(options.shed, 30);
	assert_ptr_equal(at, stored + sizeof(stored));
}

static void the_longest_text_survives(void **state)
{
	struct check check = no_check, read = no_check;
	struct packed packed __cleanup(packed_free) = {};
	const uint8_t *at;

	check.expect.size = sizeof(check.expect.data);
	memset(check.expect.data + 1, 0xe9, check.expect.size - 1);
	settings_pack(&packed, check_settings, &check, &no_check);
	at = packed.bytes;
	settings_unpack(&at, check_settings, &read);
	assert_memory_equal(&read, &check, sizeof(check));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_stored_setting_has_a_tag_of_its_own),
		cmocka_unit_test(the_format_is_pinned),
		cmocka_unit_test(an_owner_is_stored_but_is_no_setting),
		cmocka_unit_test(an_unknown_tag_is_skipped_and_a_missing_one_has_its_default),
		cmocka_unit_test(the_longest_text_survives),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
