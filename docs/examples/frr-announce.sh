#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
# Keeps a "network" statement in FRR for each of pchlb's routes. Run it as a service beside FRR,
# with frr.conf. Its arguments go to vtysh. It touches only statements with "route-map PCHLB".
set -uo pipefail
options=("$@")

bgpd() {
	vtysh "${options[@]}" -d bgpd "$@"
}

# Prints the commands that bring IP version $1, whose addresses have $2 bits, up to date.
changes() {
	local wanted present

	wanted=$(ip "-$1" route show table all proto 156 type blackhole |
		awk -v bits="$2" '{ print ($2 ~ /\// ? $2 : $2 "/" bits) }' | sort -u) || return
	present=$(awk -v version="$1" \
		'$1 == "network" && ($2 ~ /:/ ? 6 : 4) == version && $4 == "PCHLB" { print $2 }' \
		<<<"$running" | sort -u)
	[[ $wanted != "$present" ]] || return 0
	echo "address-family ipv$1 unicast"
	comm -13 <(echo "$wanted") <(echo "$present") | sed -n 's/..*/no network &/p'
	comm -23 <(echo "$wanted") <(echo "$present") | sed -n 's/..*/network & route-map PCHLB/p'
	echo exit-address-family
}

while sleep 1; do
	running=$(bgpd -c "show running-config") || continue
	router=$(grep -m 1 -xE 'router bgp [0-9]+' <<<"$running") || continue
	commands=()
	while read -r command; do
		commands+=(-c "$command")
	done < <(changes 4 32; changes 6 128)
	((${#commands[@]} == 0)) || bgpd -c configure -c "$router" "${commands[@]}"
done
