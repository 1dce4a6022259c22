# An entry of http_filters, with forwardAuth.proxy: envoy. Route /auth/token to
# the claimgate cluster with this filter disabled, and remove Authorization on
# the registry's route.
name: envoy.filters.http.ext_authz
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
  status_on_error: {code: ServiceUnavailable}
  allowed_headers:
    patterns:
      - exact: content-type # required: without it, a form could smuggle a mount
      - exact: user-agent
      - exact: x-forwarded-for
      - exact: x-forwarded-proto
  http_service:
    server_uri: {uri: "http://127.0.0.1:8080", cluster: claimgate, timeout: 12s}
    path_prefix: /auth/forward
    authorization_response:
      allowed_upstream_headers:
        patterns:
          - exact: x-auth-request-user
          - exact: x-auth-request-groups
