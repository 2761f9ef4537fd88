# For `promtool test rules`. Each alert has series that fire it and neighbours that must not.
rule_files: [../../charts/remit/files/monitoring/alerts.yaml]
tests:
  - name: refusals
    interval: 1m
    input_series:
      - {series: 'aip_denials_total{namespace="n", agent="jumps", pod="a"}', values: 0+1x90 120+30x30}
      - {series: 'aip_denials_total{namespace="n", agent="new", pod="b"}', values: _x91 30+30x30}
      - {series: 'aip_denials_total{namespace="n", agent="steady", pod="c"}', values: 0+30x120}
      - {series: 'aip_denials_total{namespace="n", agent="few", pod="d"}', values: 0x90 2+2x30}
    alert_rule_test:
      - {eval_time: 90m, alertname: RemitRefusalsRising}
      - eval_time: 102m
        alertname: RemitRefusalsRising
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", agent: jumps}
            exp_annotations:
              summary: n/jumps is refused much more often than before
              runbook_url: "docs/runbook.md#remitrefusalsrising"
          - exp_labels: {severity: warning, namespace: "n", agent: new}
            exp_annotations:
              summary: n/new is refused much more often than before
              runbook_url: "docs/runbook.md#remitrefusalsrising"

  - name: budgets
    interval: 1m
    input_series:
      - {series: 'remit_budget_spent{owner="Agent/n/a", dimension="tokens"}', values: 80x5 90x5}
      - {series: 'remit_budget_cap{owner="Agent/n/a", dimension="tokens"}', values: 100x11}
      - {series: 'remit_budget_spent{owner="Agent/n/no-cap", dimension="tokens"}', values: 900x11}
      - {series: 'remit_budget_spent{owner="Agent/n/shut", dimension="tokens"}', values: 1x11}
      - {series: 'remit_budget_cap{owner="Agent/n/shut", dimension="tokens"}', values: 0x11}
    alert_rule_test:
      - {eval_time: 5m, alertname: RemitBudgetNearlySpent}
      - eval_time: 9m
        alertname: RemitBudgetNearlySpent
        exp_alerts:
          - exp_labels: {severity: warning, owner: Agent/n/a, dimension: tokens}
            exp_annotations:
              summary: Agent/n/a has used 90% of its daily tokens
              runbook_url: "docs/runbook.md#remitbudgetnearlyspent"

  - name: holds
    interval: 1m
    input_series:
      - {series: 'remit_holds_waiting{owner="Agent/n/ignored"}', values: 0 1 2 2 0}
      - {series: 'remit_holds_waiting{owner="Agent/n/attended"}', values: 0 1 0 1 0}
    alert_rule_test:
      - eval_time: 3m
        alertname: RemitHoldsWaiting
        exp_alerts:
          - exp_labels: {severity: warning, owner: Agent/n/ignored}
            exp_annotations:
              summary: "Agent/n/ignored has calls waiting for approval: 2"
              runbook_url: "docs/runbook.md#remitholdswaiting"
      - {eval_time: 4m, alertname: RemitHoldsWaiting}

  - name: leases and spools
    interval: 1m
    input_series:
      - {series: 'remit_sidecar_lease_remaining_seconds{namespace="n", agent="a", pod="lost"}', values: 120 60 0x5}
      - {series: 'remit_sidecar_lease_remaining_seconds{namespace="n", agent="a", pod="starting"}', values: 0 0 900x5}
      - {series: 'remit_sidecar_spool_bytes{namespace="n", agent="a"}', values: 0 0 33554432x5}
      - {series: 'remit_sidecar_spool_bytes{namespace="n", agent="b"}', values: 1048576x7}
    alert_rule_test:
      - {eval_time: 1m, alertname: RemitLeaseLost}
      - eval_time: 4m
        alertname: RemitLeaseLost
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", agent: a}
            exp_annotations:
              summary: "n/a has pods without a lease: 1"
              runbook_url: "docs/runbook.md#remitleaselost"
      - eval_time: 4m
        alertname: RemitSpoolFilling
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", agent: a}
            exp_annotations:
              summary: n/a holds 32MiB of audit records, and stops at 64MiB
              runbook_url: "docs/runbook.md#remitspoolfilling"

  - name: store
    interval: 1m
    input_series:
      - {series: 'remit_authority_volume_free_bytes{namespace="nearly-full"}', values: 100x60}
      - {series: 'remit_authority_volume_free_bytes{namespace="filling-fast"}', values: 460-1x60}
      - {series: 'remit_authority_volume_free_bytes{namespace="level"}', values: 300x60}
      - {series: 'remit_authority_volume_free_bytes{namespace="roomy"}', values: 900-1x60}
      - {series: 'remit_authority_volume_bytes{namespace="nearly-full"}', values: 1000x60}
      - {series: 'remit_authority_volume_bytes{namespace="filling-fast"}', values: 1000x60}
      - {series: 'remit_authority_volume_bytes{namespace="level"}', values: 1000x60}
      - {series: 'remit_authority_volume_bytes{namespace="roomy"}', values: 1000x60}
    alert_rule_test:
      - eval_time: 60m
        alertname: RemitStoreFilling
        exp_alerts:
          - exp_labels: {severity: warning, namespace: nearly-full}
            exp_annotations:
              summary: The authority's volume has 10% free, and agents stop once it is full
              runbook_url: "docs/runbook.md#remitstorefilling"
          - exp_labels: {severity: warning, namespace: filling-fast}
            exp_annotations:
              summary: The authority's volume has 40% free, and agents stop once it is full
              runbook_url: "docs/runbook.md#remitstorefilling"

  - name: certificates
    interval: 1m
    input_series:
      - {series: 'remit_server_certificate_expiry_timestamp_seconds{namespace="r", pod="stuck"}', values: 867000x60}
      - {series: 'remit_server_certificate_expiry_timestamp_seconds{namespace="r", pod="due"}', values: 3888000x60}
      - {series: 'remit_sidecar_svid_expiry_timestamp_seconds{namespace="n", pod="stuck"}', values: 3600x60}
      - {series: 'remit_sidecar_svid_expiry_timestamp_seconds{namespace="n", pod="renewed"}', values: 3600x29 5400x30}
      - {series: 'remit_sidecar_svid_expiry_timestamp_seconds{namespace="n", pod="short-lived"}', values: 100+60x60}
    alert_rule_test:
      - eval_time: 50m
        alertname: RemitCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, namespace: r, pod: stuck}
            exp_annotations:
              summary: The certificate of r/stuck is not being renewed, and has 10d 0h 0m 0s left
              runbook_url: "docs/runbook.md#remitcertificateexpiring"
          - exp_labels: {severity: warning, namespace: "n", pod: stuck}
            exp_annotations:
              summary: The certificate of n/stuck is not being renewed, and has 10m 0s left
              runbook_url: "docs/runbook.md#remitcertificateexpiring"

  - name: servers
    interval: 1m
    input_series:
      - {series: 'remit_ready{part="webhook", pod="gone"}', values: 1x9 stale}
      - {series: 'remit_ready{part="webhook", pod="unready"}', values: 1 0x20}
      - {series: 'remit_ready{part="operator"}', values: 1x20}
      - {series: remit_operator_in_sync, values: 1 0 1x7 0x10}
    alert_rule_test:
      - {eval_time: 9m, alertname: RemitWebhookDown}
      - {eval_time: 9m, alertname: RemitOutOfSync}
      - eval_time: 13m
        alertname: RemitWebhookDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No webhook is ready, so no governed pod can start
              runbook_url: "docs/runbook.md#remitwebhookdown"
      - eval_time: 13m
        alertname: RemitOutOfSync
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The operator or the authority is down, so every agent stops when its lease ends
              runbook_url: "docs/runbook.md#remitoutofsync"
