# For a backend. pchlb-agent.service applies /etc/pchlb-agent.yaml at every boot.
version: 1
interfaces: [eth0]
vips: [198.18.0.1]
from: [10.0.0.0/29]    # the balancers; leave it out for dsr
prepare: true
