apiVersion: v2
name: remit
description: Gives each AI agent on Kubernetes a remit, and holds it to that.
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.30.0-0"
annotations:
  artifacthub.io/license: Apache-2.0
