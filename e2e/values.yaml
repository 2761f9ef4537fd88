image:
  repository: 10.200.0.1:5000/remit
webhook:
  replicas: 1
governor:
  spec:
    registries:
      - {host: "10.200.0.1:5000", plainHTTP: true}
