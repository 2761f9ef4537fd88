{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: remit
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson .Values.podMonitor.labels }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: remit}
  podMetricsEndpoints: [{port: admin}]
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: remit-sidecars
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson .Values.podMonitor.labels }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchExpressions: [{key: remit.dev/agent, operator: Exists}]
  podTargetLabels: [remit.dev/agent]
  podMetricsEndpoints: [{port: remit-admin}]
{{- end }}
