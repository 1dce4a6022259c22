# Lets nodes ask for their pods' tokens with the registry's audience, as kubelet-provider.yaml has them do.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: registry-audience
rules:
  - apiGroups: [""]
    verbs: [request-serviceaccounts-token-audience]
    resources: [registry.example.com]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: registry-audience
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: registry-audience}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:nodes"}
