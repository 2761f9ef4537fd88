# For a Prometheus without the operator. It gives the labels that the chart's monitors give.
rule_files: [../../charts/remit/files/monitoring/alerts.yaml]
scrape_configs:
  - job_name: remit
    kubernetes_sd_configs:
      - {role: endpoints, namespaces: {names: [remit-system]}}
    relabel_configs:
      - {action: keep, source_labels: [__meta_kubernetes_service_name, __meta_kubernetes_endpoint_port_name], regex: remit-metrics;admin}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
  - job_name: remit-sidecars
    kubernetes_sd_configs:
      - {role: pod, selectors: [{role: pod, label: remit.dev/agent}]}
    relabel_configs:
      - {action: keep, source_labels: [__meta_kubernetes_pod_container_port_name], regex: remit-admin}
      - {action: drop, source_labels: [__meta_kubernetes_pod_phase], regex: Succeeded|Failed}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
      - {source_labels: [__meta_kubernetes_pod_label_remit_dev_agent], target_label: agent}
