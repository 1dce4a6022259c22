name: claimgate login
description: Log in to a registry, Nix cache or NuGet feed behind claimgate. The job needs the permission id-token write.
inputs:
  kind:
    description: registry, nix or nuget
    required: true
  server:
    description: The registry's host, the cache's URL or the feed's service index
    required: true
  audience:
    description: The token's audience. The default is the server's host.
    default: ""
  username:
    description: For nuget, the user whose trust policy applies
    default: ""
outputs:
  NUGET_API_KEY:
    description: For nuget, the key
    value: ${{ steps.login.outputs.NUGET_API_KEY }}
  netrc-file:
    description: For nix, the value for --option netrc-file
    value: ${{ steps.login.outputs.netrc-file }}
runs:
  using: composite
  steps:
    - id: login
      shell: bash
      # Inputs pass through the environment, so that none can become shell code.
      env:
        KIND: ${{ inputs.kind }}
        SERVER: ${{ inputs.server }}
        AUDIENCE: ${{ inputs.audience }}
        NUGET_USER: ${{ inputs.username }}
      run: |
        if ! program=$(command -v claimgate); then
          # The action's checkout is the source; this needs Go on the runner.
          program=$RUNNER_TEMP/claimgate
          go build -C "$GITHUB_ACTION_PATH/../.." -o "$program" ./cmd/claimgate
        fi
        "$program" login "$KIND" --audience="$AUDIENCE" ${NUGET_USER:+"--username=$NUGET_USER"} -- "$SERVER"
