{{- range list "operator" "webhook" "authority" }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: remit-{{ . }}
  namespace: {{ $.Release.Namespace }}
  labels: {{ include "remit.labels" . }}
---
apiVersion: v1
kind: Service
metadata:
  name: remit-{{ . }}
  namespace: {{ $.Release.Namespace }}
  labels: {{ include "remit.labels" . }}
spec:
  selector: {{ include "remit.labels" . }}
  ports:
    - {name: https, port: 443, targetPort: https}
---
# One pod may go at a time, so that no budget blocks a drain. Sidecars ride out a server's move on their leases.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: remit-{{ . }}
  namespace: {{ $.Release.Namespace }}
  labels: {{ include "remit.labels" . }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{ include "remit.labels" . }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: remit-metrics
  namespace: {{ .Release.Namespace }}
  labels: {{ include "remit.labels" "metrics" }}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: remit}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
