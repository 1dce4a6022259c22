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
  - name: the API server's token is refused
    claims: {aud: [https://kubernetes.default.svc.cluster.local]}
    expect: rejected
    message: audience
