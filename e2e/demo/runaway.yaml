apiVersion: v1
kind: ServiceAccount
metadata: {name: runaway}
---
apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: runaway}
spec:
  workload: {images: ["$REPOSITORY"]}
  mandate:
    allow: [{upstream: openai, actions: [gpt-5]}]
    budget:
      costUSD: {perDay: 0.1}
---
apiVersion: batch/v1
kind: Job
metadata: {name: runaway}
spec:
  template:
    metadata:
      labels: {remit.dev/agent: runaway}
    spec:
      serviceAccountName: runaway
      restartPolicy: Never
      containers:
        - name: agent
          image: $IMAGE
          command: [python, /programs/runaway.py, "$MODELS"]
