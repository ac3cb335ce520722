# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
# shellcheck shell=bash
# One balancer and five web servers:
#
#   client --- router ===+=========+======== ... ==+
#                        lb      web11           web15

# shellcheck disable=SC2034
PACKAGES=(ethtool)

add_backend() {
	add_web_server "$1"
	inside "web$1" ip addr add "$VIP/32" dev lo
	inside "web$1" "$PCHLB" agent attach eth0 --vip "$VIP" --from 10.0.0.2 >/dev/null
}

# Some kernels lose the frames that XDP sends on a veth, and report no error, so only a trial can
# tell. One request is not enough, because the few packets that wait for ARP leave through tc.
requests_get_through() {
	inside client timeout 5 curl -q -sf --fail-early --noproxy '*' "http://$VIP/?[1-20]" >/dev/null
}

play() {
	local n

	add_network
	plug lb 2
	inside router ip route add "$VIP" via 10.0.0.2
	for n in 11 12 13 14 15; do
		add_backend "$n"
	done

	say "The balancer's eth0 is a veth, so its peer on the router must be prepared for XDP:"
	# Only the command is shown, without ethtool's list of the features that changed.
	show_command router ethtool -K lb gro on tx off | sed -n 1p

	say "Attach the balancer at native XDP:"
	show_command lb ip link set dev eth0 xdp obj build/pchlb.bpf.o sec xdp

	say "Balance $VIP over four web servers:"
	show lb service add "$VIP:80" --mode ipip
	show lb backend add "$VIP:80" 10.0.0.{11..14}
	if ! requests_get_through; then
		say "Trial requests got no answer: XDP cannot transmit on veth here. Use tc instead:"
		show lb attach eth0 --hook tc
	fi

	say "Send $FLOWS requests:"
	survey four

	say "Add a fifth, and send the same flows again:"
	show lb backend add "$VIP:80" 10.0.0.15
	survey five
	moved four five 10.0.0.15 5

	say "One fails:"
	inside web12 ip link set eth0 down
	show lb backend down "$VIP:80" 10.0.0.12
	survey failed
	moved five failed 10.0.0.12 5

	say "It comes back:"
	inside web12 ip link set eth0 up
	inside web12 ip route add default via 10.0.0.1
	wait_for_web_server 12
	show lb backend up "$VIP:80" 10.0.0.12
	survey restored
	moved failed restored 10.0.0.12 5
	cmp -s "$STATE/five" "$STATE/restored" || die "some flows did not return"
	echo "  every flow is back where it was before the failure"

	say "The balancer's own view:"
	show lb status
}

suggest() {
	echo "  sudo ip netns exec $LAB-client curl -s --noproxy '*' $VIP"
	echo "  sudo ip netns exec $LAB-lb build/pchlb stats"
	echo "  sudo ip netns exec $LAB-lb build/pchlb which $VIP:80 198.19.0.2:20000"
	echo "  sudo ip netns exec $LAB-lb build/pchlb backend del $VIP:80 10.0.0.13 --dry-run"
}
