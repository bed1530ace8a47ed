# The lab on narrow links, with an encoder that follows the tunnel's advice. See docs/deployment.md.

services:
  source:
    build:
      args:
        MORE_PACKAGES: >-
          python3-gi gir1.2-gstreamer-1.0 gstreamer1.0-plugins-base gstreamer1.0-plugins-good
          gstreamer1.0-plugins-bad gstreamer1.0-plugins-ugly
    command: [source.py, "${DURATION:-60}", adaptive]

  emulate:
    command: >-
      emulate --listen :6000 --to recv:7000 --metrics :9464 --seed ${SEED:-1}
      --outages ${OUTAGES:-ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms}
      --loss ${LOSS:-none} --delay ${DELAY:-20ms} --rate ${RATE:-1500kbit} --queue 500ms

  emulate-direct:
    command: >-
      emulate --listen :6000 --to sink:5002 --metrics :9464 --seed ${SEED:-1}
      --outages ${OUTAGES:-ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms}
      --loss ${LOSS:-none} --delay ${DELAY:-20ms} --rate ${RATE:-1500kbit} --queue 500ms
