# Image pulls with each pod's own service account (Kubernetes 1.34 or later).
#
# The first document is the kubelet's --image-credential-provider-config. Put the
# claimgate binary in its --image-credential-provider-bin-dir.
apiVersion: kubelet.config.k8s.io/v1
kind: CredentialProviderConfig
providers:
  - name: claimgate
    args: [kubelet-provider]
    apiVersion: credentialprovider.kubelet.k8s.io/v1
    matchImages: [registry.example.com]
    defaultCacheDuration: 0s
    tokenAttributes:
      serviceAccountTokenAudience: registry.example.com
      # With any other value, the kubelet refuses the token as a password.
      cacheType: Token
      requireServiceAccount: true
---
# Apply the other two to the cluster: they let nodes ask for that audience.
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
