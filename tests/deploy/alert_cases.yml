# For `promtool test rules`. Each alert is quiet at first, and then fires for the instance `bad` alone.
rule_files:
  - ../../deploy/monitoring/alerts.yml
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="recv", instance="bad"}', values: 0x20}
      - {series: 'up{job="send", instance="good"}', values: 1x20}
      - {series: 'up{job="node", instance="unrelated"}', values: 0x20}
    alert_rule_test:
      - {alertname: FectunnelDown, eval_time: 1m}
      - alertname: FectunnelDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: recv}
            exp_annotations:
              summary: bad does not answer scrapes.

  - interval: 1m
    input_series:
      - {series: 'fectunnel_ready{instance="bad"}', values: 0x20}
      - {series: 'fectunnel_ready{instance="brief"}', values: 1 1 1 1 0 0 1}
    alert_rule_test:
      - {alertname: FectunnelNotReady, eval_time: 1m}
      - alertname: FectunnelNotReady
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: bad gets no answer from recv, or cannot look up a target.

  - interval: 1m
    input_series:
      - {series: 'fectunnel_datagrams_lost_total{instance="bad"}', values: 0+20x20}
      - {series: 'fectunnel_datagrams_delivered_total{instance="bad"}', values: 0+980x20}
      - {series: 'fectunnel_datagrams_lost_total{instance="good"}', values: 0+5x20}
      - {series: 'fectunnel_datagrams_delivered_total{instance="good"}', values: 0+995x20}
      - {series: 'fectunnel_datagrams_lost_total{instance="idle"}', values: 0x20}
      - {series: 'fectunnel_datagrams_delivered_total{instance="idle"}', values: 0x20}
    alert_rule_test:
      - {alertname: FectunnelLossAfterRepair, eval_time: 5m}
      - alertname: FectunnelLossAfterRepair
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: Over 1% of the datagrams to bad are lost despite repair.

  - interval: 1m
    input_series:
      - {series: 'fectunnel_drops_total{instance="bad", reason="bad_handshake"}', values: 0+12x20}
      - {series: 'fectunnel_drops_total{instance="stray", reason="bad_handshake"}', values: 0+1x20}
      - {series: 'fectunnel_drops_total{instance="scanned", reason="malformed"}', values: 0+600x20}
    alert_rule_test:
      - {alertname: FectunnelHandshakesFail, eval_time: 5m}
      - alertname: FectunnelHandshakesFail
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: bad_handshake}
            exp_annotations:
              summary: A peer of bad has another key or protocol version.

  - interval: 1m
    input_series:
      - {series: 'fectunnel_drops_total{instance="bad", reason="kernel"}', values: 0+120x20}
      - {series: 'fectunnel_drops_total{instance="good", reason="kernel"}', values: 0+30x20}
      - {series: 'fectunnel_drops_total{instance="reordered", reason="duplicate"}', values: 0+600x20}
    alert_rule_test:
      - {alertname: FectunnelOverloaded, eval_time: 5m}
      - alertname: FectunnelOverloaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: kernel}
            exp_annotations:
              summary: bad cannot keep up, and drops as kernel.

  - interval: 1m
    input_series:
      - {series: 'fectunnel_drops_total{instance="bad", reason="unknown_route"}', values: 0+1x20}
      - {series: 'fectunnel_drops_total{instance="once", reason="flow_limit"}', values: 0x11 50x8}
    alert_rule_test:
      - {alertname: FectunnelTrafficRefused, eval_time: 5m}
      - alertname: FectunnelTrafficRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: unknown_route}
            exp_annotations:
              summary: bad turns traffic away as unknown_route.

  - interval: 1m
    input_series:
      - {series: 'fectunnel_process_open_fds{instance="bad"}', values: 900x20}
      - {series: 'fectunnel_process_max_fds{instance="bad"}', values: 1024x20}
      - {series: 'fectunnel_process_open_fds{instance="good"}', values: 700x20}
      - {series: 'fectunnel_process_max_fds{instance="good"}', values: 1024x20}
    alert_rule_test:
      - {alertname: FectunnelFilesRunningOut, eval_time: 5m}
      - alertname: FectunnelFilesRunningOut
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: bad uses over 80% of its limit on open files.
