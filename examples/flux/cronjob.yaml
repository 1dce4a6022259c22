# For Flux 2.9 and older, instead of resources.yaml: a job keeps a short-lived token in a pull secret.
# The Secret is not in this file, since every apply would empty it. After the first apply, run:
#   kubectl -n flux-system create secret generic registry-token --type kubernetes.io/dockerconfigjson --from-literal .dockerconfigjson={}
#   kubectl -n flux-system create job first --from=cronjob/registry-token
apiVersion: source.toolkit.fluxcd.io/v1
kind: OCIRepository
metadata: {name: shop, namespace: flux-system}
spec:
  interval: 5m
  url: oci://registry.example.com/manifests/shop
  ref: {semver: "*"}
  secretRef: {name: registry-token}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: registry-reader, namespace: flux-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: registry-token, namespace: flux-system}
rules:
  - {apiGroups: [""], resources: [serviceaccounts/token], resourceNames: [registry-reader], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [registry-token], verbs: [get, update]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: registry-token, namespace: flux-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: registry-token}
subjects:
  - {kind: ServiceAccount, name: registry-reader, namespace: flux-system}
---
apiVersion: batch/v1
kind: CronJob
metadata: {name: registry-token, namespace: flux-system}
spec:
  schedule: "*/20 * * * *"
  jobTemplate:
    spec:
      template:
        spec:
          serviceAccountName: registry-reader
          restartPolicy: OnFailure
          containers:
            - name: rotate
              image: example.com/kubectl # any image with sh and kubectl
              command:
                - sh
                - -ec
                - |
                  token=$(kubectl create token registry-reader --audience registry.example.com --duration 1h)
                  printf '{"auths":{"registry.example.com":{"username":"oidc","password":"%s"}}}' "$token" |
                    kubectl create secret generic registry-token --type kubernetes.io/dockerconfigjson \
                      --from-file .dockerconfigjson=/dev/stdin --dry-run=client -o yaml |
                    kubectl replace -f -
