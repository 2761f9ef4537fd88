{{- if .Values.cni.enabled }}
{{- $cni := .Values.cni }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: remit-cni
  namespace: {{ $cni.namespace }}
  labels: {{ include "remit.labels" "cni" }}
spec:
  selector:
    matchLabels: {{ include "remit.labels" "cni" }}
  updateStrategy: {rollingUpdate: {maxUnavailable: 10%}}
  template:
    metadata:
      labels: {{ include "remit.labels" "cni" }}
    spec:
      # So that it starts, and mends the chain, even if the chain is broken.
      hostNetwork: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: system-node-critical
      nodeSelector: {kubernetes.io/os: linux}
      tolerations: [{operator: Exists}]
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ . | quote }}
        {{- end }}
      {{- end }}
      containers:
        - name: cni
          image: {{ include "remit.image" . | quote }}
          command: [/usr/local/bin/remit-proxy, cni]
          args: [--bin-dir, {{ quote $cni.binDir }}, --conf-dir, {{ quote $cni.confDir }}, --admin-port, "{{ $cni.adminPort }}"]
          readinessProbe: {httpGet: {host: 127.0.0.1, path: /ready, port: {{ $cni.adminPort }}}, periodSeconds: 2}
          resources:
            requests: {cpu: 5m, memory: 16Mi}
            limits: {memory: 256Mi}
          # Root owns the two folders. It needs no capability.
          securityContext:
            runAsUser: 0
            runAsGroup: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: bin, mountPath: {{ quote $cni.binDir }}}
            - {name: conf, mountPath: {{ quote $cni.confDir }}}
      volumes:
        - {name: bin, hostPath: {path: {{ quote $cni.binDir }}, type: Directory}}
        - {name: conf, hostPath: {path: {{ quote $cni.confDir }}, type: Directory}}
{{- end }}
