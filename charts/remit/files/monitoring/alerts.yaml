groups:
  - name: remit-agents
    rules:
      - alert: RemitRefusalsRising
        # More than six a minute, and more than twice the hour before.
        expr: |
          sum by (namespace, agent) (rate(aip_denials_total[10m])) > 0.1
          unless
          sum by (namespace, agent) (rate(aip_denials_total[10m]))
            <= 2 * sum by (namespace, agent) (rate(aip_denials_total[1h] offset 10m))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.agent }} is refused much more often than before"
          runbook_url: "docs/runbook.md#remitrefusalsrising"
      - alert: RemitBudgetNearlySpent
        expr: max by (owner, dimension) (remit_budget_spent / (remit_budget_cap > 0)) > 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.owner }} has used {{ $value | humanizePercentage }} of its daily {{ $labels.dimension }}"
          runbook_url: "docs/runbook.md#remitbudgetnearlyspent"
      - alert: RemitHoldsWaiting
        expr: max by (owner) (remit_holds_waiting) > 0
        # A hold times out after five minutes by default.
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.owner }} has calls waiting for approval: {{ $value }}"
          runbook_url: "docs/runbook.md#remitholdswaiting"
      - alert: RemitLeaseLost
        expr: count by (namespace, agent) (remit_sidecar_lease_remaining_seconds == 0)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.agent }} has pods without a lease: {{ $value }}"
          runbook_url: "docs/runbook.md#remitleaselost"
      - alert: RemitSpoolFilling
        expr: max by (namespace, agent) (remit_sidecar_spool_bytes) > 16 * 2^20
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.agent }} holds {{ $value | humanize1024 }}B of audit records, and stops at 64MiB"
          runbook_url: "docs/runbook.md#remitspoolfilling"
  - name: remit-servers
    rules:
      - alert: RemitStoreFilling
        # Under 15% is free, or under half and the rest goes within four days.
        expr: |
          min by (namespace) (
            remit_authority_volume_free_bytes / remit_authority_volume_bytes < 0.15
            or
            remit_authority_volume_free_bytes / remit_authority_volume_bytes < 0.5
              and predict_linear(remit_authority_volume_free_bytes[6h], 4 * 86400) < 0
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The authority's volume has {{ $value | humanizePercentage }} free, and agents stop once it is full"
          runbook_url: "docs/runbook.md#remitstorefilling"
      - alert: RemitCertificateExpiring
        # An SVID's lifetime is a setting, so it is held to a quarter of the most that it has lately had left.
        expr: |
          min by (namespace, pod) (
            remit_server_certificate_expiry_timestamp_seconds - time() < 14 * 86400
            or
            remit_sidecar_svid_expiry_timestamp_seconds - time()
              < max_over_time((remit_sidecar_svid_expiry_timestamp_seconds - timestamp(remit_sidecar_svid_expiry_timestamp_seconds))[6h:1m]) / 4
          )
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.namespace }}/{{ $labels.pod }} is not being renewed, and has {{ $value | humanizeDuration }} left"
          runbook_url: "docs/runbook.md#remitcertificateexpiring"
      - alert: RemitWebhookDown
        expr: absent(remit_ready{part="webhook"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No webhook is ready, so no governed pod can start
          runbook_url: "docs/runbook.md#remitwebhookdown"
      - alert: RemitOutOfSync
        expr: absent(remit_operator_in_sync == 1)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The operator or the authority is down, so every agent stops when its lease ends
          runbook_url: "docs/runbook.md#remitoutofsync"
