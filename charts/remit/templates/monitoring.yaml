{{- $labels := merge (dict "app.kubernetes.io/name" "remit") (.Values.monitoring.labels | default dict) }}
{{- if .Values.monitoring.monitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: remit
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson $labels }}
spec:
  selector:
    matchLabels: {{ include "remit.labels" "metrics" }}
  endpoints: [{port: admin}]
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: remit-sidecars
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson $labels }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchExpressions: [{key: remit.dev/agent, operator: Exists}]
  podMetricsEndpoints:
    - port: remit-admin
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_remit_dev_agent], targetLabel: agent}
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: remit
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson $labels }}
spec:
  {{- .Files.Get "files/monitoring/alerts.yaml" | replace "docs/runbook.md" .Values.monitoring.runbookURL | trim | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: remit-dashboard
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (dict) $labels (dict "grafana_dashboard" "1") | toJson }}
data:
  remit.json: |
    {{- .Files.Get "files/monitoring/dashboard.json" | trim | nindent 4 }}
{{- end }}
