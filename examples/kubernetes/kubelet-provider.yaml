# Image pulls with each pod's own service account (Kubernetes 1.34 or later).
#
# This is a file for each node: the kubelet's --image-credential-provider-config. Put the
# claimgate binary in its --image-credential-provider-bin-dir, and apply kubelet-rbac.yaml.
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
