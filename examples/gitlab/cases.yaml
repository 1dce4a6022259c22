claims:
  iss: https://gitlab.com
  aud: registry.example.com
  sub: project_path:acme/widget:ref_type:branch:ref:main
  namespace_id: "11"
  project_id: "22"
  project_path: acme/widget
  ref_protected: "true"
cases:
  - name: a protected branch pushes
    request: {repository: acme/widget, action: create}
    expect: allowed
  - name: another branch does not
    claims: {ref_protected: "false"}
    request: {repository: acme/widget, action: create}
    expect: denied
  - name: a fork's pipeline is refused
    claims: {job_project_id: "99"}
    expect: rejected
    message: forks
