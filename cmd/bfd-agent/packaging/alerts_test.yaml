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
  - interval: 1m
    input_series:
      - {series: 'bfd_healthy{instance="r1"}', values: 0x300}
      - {series: 'bfd_session_deleted_after_failure_timestamp_seconds{peer="gone"}', values: 0x300}
      - {series: 'bfd_session_lost_packets_total{instance="r1",peer="lossy"}', values: 0+5x300}
      - {series: 'bfd_session_lost_packets_total{instance="r1",peer="clean"}', values: 7x300}
      - {series: 'bfd_problems{instance="r1",kind="lossy"}', values: 1x300}
      - {series: 'bfd_problems{kind="shadowed"}', values: 1x300}
      - {series: 'bfd_problems{kind="refused"}', values: 0x300}
      - {series: 'bfd_problems{kind="drained"}', values: 1x300}
      - {series: 'bfd_problems{kind="journal"}', values: 1x300}
    alert_rule_test:
      - alertname: BFDAgentUnhealthy
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: r1, severity: critical}
            exp_annotations: {summary: "The agent on r1 cannot do all of its job; bfdctl status says why."}
      - alertname: BFDSessionDeletedAfterFailure
        eval_time: 2m
        exp_alerts:
          - exp_labels: {peer: gone, severity: critical}
            exp_annotations: {summary: "The session with gone failed, and its client gave it up; see bfdctl history."}
      - {alertname: BFDSessionDeletedAfterFailure, eval_time: 61m}
      - alertname: BFDSessionLossy
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: r1, peer: lossy, severity: warning}
            exp_annotations: {summary: "The session with lossy keeps losing packets, and may soon fail."}
      - alertname: BFDRoutesNotInUse
        eval_time: 2m
        exp_alerts:
          - exp_labels: {kind: shadowed, severity: warning}
            exp_annotations: {summary: "Routes or rules are shadowed, so no failover moves their traffic; see bfdctl status."}
      - {alertname: BFDLinkDrained, eval_time: 3h}
      - alertname: BFDLinkDrained
        eval_time: 4h1m
        exp_alerts:
          - exp_labels: {kind: drained, severity: warning}
            exp_annotations: {summary: "A link has been drained for hours; bfdctl status names it."}
      - alertname: BFDAgentWarning
        eval_time: 6m
        exp_alerts:
          - exp_labels: {kind: journal, severity: warning}
            exp_annotations: {summary: "The agent has a problem with its journal; see bfdctl status."}
