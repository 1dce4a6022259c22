# A pod that pushes with a token made for the registry. The kubelet replaces the
# file before the token expires, so read it for each use. Apply accounts.yaml first, and
# have platform's builder push the two base images. The kubelet pulls base/skopeo with
# the provider in kubelet-provider.yaml; without that, name a public image.
apiVersion: v1
kind: Pod
metadata:
  name: push
  namespace: shop
spec:
  serviceAccountName: builder
  restartPolicy: Never
  containers:
    - name: skopeo
      image: registry.example.com/base/skopeo
      command:
        - sh
        - -ec
        - |
          skopeo login -u oidc --password-stdin registry.example.com < /var/run/secrets/claimgate/token
          skopeo copy docker://registry.example.com/base/web:1 docker://registry.example.com/teams/shop/web:1
      volumeMounts:
        - {name: registry-token, mountPath: /var/run/secrets/claimgate, readOnly: true}
  volumes:
    - name: registry-token
      projected:
        sources:
          - serviceAccountToken: {audience: registry.example.com, expirationSeconds: 3600, path: token}
