# What must stay true of the samples, for `remit test`. No cluster serves this kind.
apiVersion: cli.remit.dev/v1alpha1
kind: AgentTest
spec:
  agent: insights/researcher
  calls:
    - {upstream: github, action: get_file, expect: Allow}
    - {upstream: github, action: create_issue, expect: Ask}
    - {upstream: github, action: delete_repository, expect: Refuse}
