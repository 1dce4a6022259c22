claims:
  iss: https://kubernetes.default.svc.cluster.local
  aud: [registry.example.com]
  sub: system:serviceaccount:shop:builder
  kubernetes.io: {namespace: shop, serviceaccount: {name: builder}}
cases:
  - name: a builder pushes in its namespace's tree
    request: {repository: teams/shop/web, action: create, reference: v1}
    expect: allowed
    username: k8s:shop:builder
    groups: [builders]
  - name: but cannot read another's
    request: {repository: teams/bank/web, action: read}
    expect: denied
  - name: other accounts only pull
    claims:
      kubernetes.io: {namespace: shop, serviceaccount: {name: default}}
    request: {repository: teams/shop/web, action: create}
    expect: denied
  - name: the platform's builder writes base images
    claims:
      kubernetes.io: {namespace: platform, serviceaccount: {name: builder}}
    request: {repository: base/web, action: create}
    expect: allowed
  - name: other builders do not
    request: {repository: base/web, action: create}
    expect: denied
  - name: a builder publishes its namespace's manifests
    request: {repository: manifests/shop, action: create}
    expect: allowed
  - name: and no other's
    request: {repository: manifests/bank, action: create}
    expect: denied
  - name: Flux reads them
    claims:
      kubernetes.io: {namespace: flux-system, serviceaccount: {name: registry-reader}}
    request: {repository: manifests/shop, action: read}
    expect: allowed
  - name: the API server's token is refused
    claims: {aud: [https://kubernetes.default.svc.cluster.local]}
    expect: rejected
    message: audience
