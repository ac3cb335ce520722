// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <yaml.h>

#include "base/error.h"
#include "base/parse.h"
#include "emit.h"

/* Whether every YAML reader takes it for a string without quotes: a word, or an IPv4 address. */
static bool is_safe(const char *value)
{
	if (!*value || value[strspn(value, "abcdefghijklmnopqrstuvwxyz0123456789-./:")])
		return false;
	if (*value >= 'a')
		return value[1] && strcmp(value, "null") != 0 && parse_bool(value) < 0;
	return strchr(value, '.') != strrchr(value, '.') || strstr(value, "-tuple");
}

/* @tag may be NULL. */
static bool emit_scalar(yaml_emitter_t *emitter, const char *tag, const char *value, bool plain)
{
	yaml_event_t event;

	return yaml_scalar_event_initialize(
		       &event, NULL, (const yaml_char_t *)tag, (const yaml_char_t *)value, -1, !tag,
		       !tag, plain ? YAML_ANY_SCALAR_STYLE : YAML_DOUBLE_QUOTED_SCALAR_STYLE) &&
	       yaml_emitter_emit(emitter, &event);
}

static bool emit(yaml_emitter_t *emitter, json_t *value, bool top);

/* On one line, unless it holds a list of mappings. */
static bool emit_mapping(yaml_emitter_t *emitter, json_t *mapping, bool top)
{
	bool block =
		top || json_object_get(mapping, "backends") || json_object_get(mapping, "runs");
	yaml_event_t event;
	const char *key;
	json_t *value;

	yaml_mapping_start_event_initialize(&event, NULL, NULL, true,
					    block ? YAML_BLOCK_MAPPING_STYLE :
						    YAML_FLOW_MAPPING_STYLE);
	if (!yaml_emitter_emit(emitter, &event))
		return false;
	json_object_foreach(mapping, key, value)
		if (!emit_scalar(emitter, NULL, key, true) || !emit(emitter, value, false))
			return false;
	return yaml_mapping_end_event_initialize(&event) && yaml_emitter_emit(emitter, &event);
}

static bool emit_list(yaml_emitter_t *emitter, json_t *list)
{
	yaml_event_t event;
	json_t *value;
	size_t i;

	yaml_sequence_start_event_initialize(&event, NULL, NULL, true, YAML_ANY_SEQUENCE_STYLE);
	if (!yaml_emitter_emit(emitter, &event))
		return false;
	json_array_foreach(list, i, value)
		if (!emit(emitter, value, false))
			return false;
	return yaml_sequence_end_event_initialize(&event) && yaml_emitter_emit(emitter, &event);
}

static bool emit(yaml_emitter_t *emitter, json_t *value, bool top)
{
	switch (json_typeof(value)) {
	case JSON_OBJECT:
		if (json_object_get(value, "base64"))
			return emit_scalar(emitter, "tag:yaml.org,2002:binary",
					   json_string_value(json_object_get(value, "base64")),
					   false);
		return emit_mapping(emitter, value, top);
	case JSON_ARRAY:
		return emit_list(emitter, value);
	case JSON_STRING:
		return emit_scalar(emitter, NULL, json_string_value(value),
				   is_safe(json_string_value(value)));
	case JSON_INTEGER:
		return emit_scalar(emitter, NULL, text("%lld", json_integer_value(value)).s, true);
	default:
		return emit_scalar(emitter, NULL, json_is_true(value) ? "true" : "false", true);
	}
}

int emit_yaml(json_t *document, FILE *out)
{
	yaml_emitter_t emitter;
	yaml_event_t event;
	bool done;

	if (!yaml_emitter_initialize(&emitter))
		return fail("out of memory");
	yaml_emitter_set_output_file(&emitter, out);
	yaml_emitter_set_width(&emitter, -1);
	done = yaml_stream_start_event_initialize(&event, YAML_UTF8_ENCODING) &&
	       yaml_emitter_emit(&emitter, &event) &&
	       yaml_document_start_event_initialize(&event, NULL, NULL, NULL, true) &&
	       yaml_emitter_emit(&emitter, &event) && emit(&emitter, document, true) &&
	       yaml_document_end_event_initialize(&event, true) &&
	       yaml_emitter_emit(&emitter, &event) && yaml_emitter_flush(&emitter);
	if (!done)
		set_failure("cannot write the output: %s", emitter.error == YAML_WRITER_ERROR ?
								   strerror(errno) :
							   emitter.problem ?:
									     "out of memory");
	yaml_emitter_delete(&emitter);
	return done ? 0 : -1;
}
