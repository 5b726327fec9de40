# Prometheus alert rules for bfd-agent. They take the scrape job to be bfd-agent.
groups:
  - name: bfd-agent
    rules:
      - alert: BFDAgentDown
        expr: up{job="bfd-agent"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The agent on {{ $labels.instance }} does not answer; offloaded sessions end after orphan-timeout."
      - alert: BFDAgentUnhealthy
        expr: bfd_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The agent on {{ $labels.instance }} cannot do all of its job; bfdctl status says why."
      - alert: BFDSessionDown
        expr: (bfd_session_state == 1 or bfd_session_state == 2) and bfd_session_shut_down == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The session with {{ $labels.peer }} is Down; bfdctl show session says why."
      - alert: BFDSessionFlapping
        expr: increase(bfd_session_failures_total[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "The session with {{ $labels.peer }} keeps failing."
      - alert: BFDSessionDeletedAfterFailure
        expr: time() - bfd_session_deleted_after_failure_timestamp_seconds < 3600
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The session with {{ $labels.peer }} failed, and its client gave it up; see bfdctl history."
      - alert: BFDSessionLossy
        expr: increase(bfd_session_lost_packets_total[5m]) >= 3 and on (instance) bfd_problems{kind="lossy"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The session with {{ $labels.peer }} keeps losing packets, and may soon fail."
      - alert: BFDRoutesNotInUse
        expr: bfd_problems{kind=~"shadowed|refused"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Routes or rules are {{ $labels.kind }}, so no failover moves their traffic; see bfdctl status."
      - alert: BFDLinkDrained
        expr: bfd_problems{kind="drained"} > 0
        for: 4h
        labels: {severity: warning}
        annotations:
          summary: "A link has been drained for hours; bfdctl status names it."
      - alert: BFDFormerCardUnreachable
        expr: bfd_problems{kind="owed"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A card that left the configuration may still say Up; bfdctl status names it."
      - alert: BFDAgentWarning
        expr: bfd_problems{kind=~"journal|lag|gateway|certificate"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent has a problem with its {{ $labels.kind }}; see bfdctl status."
      - alert: BFDBackendUnhealthy
        expr: bfd_hal_healthy == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.hal }} is out of reach or broken; bfdctl show backends says why."
      - alert: BFDBackendNearlyFull
        expr: bfd_hal_sessions / bfd_hal_capacity > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.hal }} is more than 90% full."
      - alert: BFDClockNearlyFull
        expr: bfd_problems{kind="load"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A backend's clock is over 80% full, so new sessions may stay on slow timers; see bfdctl status."
      - alert: BFDTimersLate
        expr: histogram_quantile(0.99, rate(bfd_timer_lateness_seconds_bucket[5m])) > 0.008
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Timers on {{ $labels.hal }} run more than 8 ms late, so fast sessions may fail falsely."
      - alert: BFDAuthenticationFailures
        expr: rate(bfd_dropped_packets_total{reason=~"auth-.*"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Packets are dropped for {{ $labels.reason }}."
      - alert: BFDReloadRefused
        expr: bfd_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The configuration file is invalid, so the agent would not start again."
