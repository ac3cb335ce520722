# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
# shellcheck shell=bash
# Completion for pchlb. It reads commands and options from the help, so it has no list of its own.

# The addresses in the first column of "pchlb stats": services, or with an argument, its backends.
_pchlb_addresses() {
	"${words[0]}" stats "$@" 2>/dev/null | awk -v backends=$# '
		NR > 1 && !NF { exit }
		NR > 1 && /^ / == backends { print $1 }'
}

# What may stand where the help says $1.
_pchlb_values() {
	case $1 in
	SERVICE) _pchlb_addresses ;;
	ADDR | BACKEND) [[ ${arguments[0]-} ]] && _pchlb_addresses "${arguments[0]}" ;;
	DEV) ls /sys/class/net ;;
	*) tr '|' '\n' <<<"$1" | grep -v '[A-Z]' ;;
	esac
}

# The word after option $1 in $help: its value, if it takes one.
_pchlb_value_of() {
	sed -n "s/^  ${1//[^a-z-]/} \([^ ]\+\).*/\1/p" <<<"$help"
}

_pchlb() {
	local cur prev words cword help names command='' arguments=() form=() wanted='' choice i=1

	_init_completion -s -n : || return
	[[ ${words[1]} == help ]] && ((cword > 1)) && i=2
	names=$("${words[0]}" help | sed -n 's/^  \([a-z]\+\( [a-z]\+\)\?\)  .*/\1/p')
	while ((i < cword)) && ! grep -qxF -- "$command" <<<"$names"; do
		command+=${command:+ }${words[i++]}
	done

	if ! grep -qxF -- "$command" <<<"$names"; then
		while read -r choice; do
			[[ $choice == "${command:+$command }"* ]] || continue
			choice=${choice#"$command" }
			wanted+="${choice%% *}|"
		done <<<"$names"
	else
		# shellcheck disable=SC2086 # a command may be two words
		help=$("${words[0]}" $command --help)
		for (( ; i < cword; i++)); do
			[[ ${words[i]} == --* || $(_pchlb_value_of "${words[i - 1]}") ]] ||
				arguments+=("${words[i]//[\\\'\"]/}")
		done
		if [[ $cur == -* ]]; then
			wanted=$(grep -o '^  --[a-z-]*' <<<"$help" | tr -s ' \n' '|')
		elif [[ $prev == --* && $(_pchlb_value_of "$prev") ]]; then
			wanted=$(_pchlb_value_of "$prev")
		else
			read -ra form <<<"$(sed "s/.*$command//; s/ \(--\|\[OPTIONS\).*//; s/[][]//g; q" <<<"$help")"
			wanted=${form[${#arguments[@]}]-}
			[[ $wanted || ${form[*]} != *... ]] || wanted=${form[-1]}
		fi
	fi

	wanted=${wanted%...}
	if [[ $wanted == FILE || $wanted == PREVIOUS ]]; then
		_filedir
		return
	fi
	while read -r choice; do
		[[ $choice && $choice == "$cur"* ]] && COMPREPLY+=("$choice")
	done < <(_pchlb_values "$wanted" | sort -u)
	__ltrim_colon_completions "$cur"
}

complete -F _pchlb pchlb
