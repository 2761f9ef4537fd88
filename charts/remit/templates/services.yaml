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
{{- end }}
