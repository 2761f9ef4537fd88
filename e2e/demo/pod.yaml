apiVersion: v1
kind: Pod
metadata:
  name: triage
  labels: {remit.dev/agent: triage}
spec:
  serviceAccountName: triage
  containers:
    - {name: agent, image: "$IMAGE", command: [python, /programs/agent.py, idle]}
