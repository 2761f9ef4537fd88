apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: greedy}
spec:
  workload: {images: ["$REPOSITORY"]}
  mandate:
    allow:
      - {upstream: tickets, actions: [search, delete_ticket]}
    budget:
      costUSD: {perDay: 5000}
