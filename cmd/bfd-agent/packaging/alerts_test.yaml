# For promtool test rules.
rule_files: [alerts.yaml]
tests:
  - interval: 30s
    input_series:
      - {series: 'bfd_session_state{peer="failed"}', values: 3 1 1 1 1}
      - {series: 'bfd_session_shut_down{peer="failed"}', values: 0 0 0 0 0}
      - {series: 'bfd_session_state{peer="shut"}', values: 3 1 1 1 1}
      - {series: 'bfd_session_shut_down{peer="shut"}', values: 0 1 1 1 1}
    alert_rule_test:
      - alertname: BFDSessionDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {peer: failed, severity: critical}
            exp_annotations: {summary: "The session with failed is Down; bfdctl show session says why."}
