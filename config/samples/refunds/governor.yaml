# A cluster has one Governor, so add these gates to yours: in the chart's values, under governor.spec.
apiVersion: remit.dev/v1alpha1
kind: Governor
metadata: {name: default}
spec:
  gates:
    - name: ofac
      sanctions: {url: "https://lists.acme.example/sdn.csv"}
    - name: embargo
      jurisdiction: {deny: ["KP", "IR"], review: ["RU"]}
