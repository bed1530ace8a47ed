# Prometheus alerting rules for `fectunnel send` and `fectunnel recv`.
groups:
  - name: fectunnel
    rules:
      - alert: FectunnelDown
        # The only rule that depends on what your scrape jobs are called.
        expr: up{job=~"send|recv|.*fectunnel.*"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: FectunnelNotReady
        expr: fectunnel_ready == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} gets no answer from recv, or cannot look up a target."

      - alert: FectunnelLossAfterRepair
        expr: |
          rate(fectunnel_datagrams_lost_total[5m])
            / (rate(fectunnel_datagrams_lost_total[5m]) + rate(fectunnel_datagrams_delivered_total[5m]))
            > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 1% of the datagrams to {{ $labels.instance }} are lost despite repair."

      - alert: FectunnelHandshakesFail
        # `send` tries again for ever, so a wrong key lasts and a stray packet does not.
        expr: rate(fectunnel_drops_total{reason=~"bad_handshake|other_version"}[5m]) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "A peer of {{ $labels.instance }} has another key or protocol version."

      - alert: FectunnelOverloaded
        expr: rate(fectunnel_drops_total{reason=~"kernel|stale|overload|send_buffer_full|repair_budget"}[5m]) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot keep up, and drops as {{ $labels.reason }}."

      - alert: FectunnelTrafficRefused
        expr: rate(fectunnel_drops_total{reason=~"peer_limit|flow_limit|unknown_route|no_target"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} turns traffic away as {{ $labels.reason }}."

      - alert: FectunnelFilesRunningOut
        expr: fectunnel_process_open_fds / fectunnel_process_max_fds > 0.8
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its limit on open files."
