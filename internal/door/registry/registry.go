// Package registry is the door for the OCI registry API: in front of the
// embedded registry or of another one, with its login route.
package registry

import (
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// Door holds the handlers of /v2/ and of the login route.
type Door struct{ API, Login http.Handler }

// New guards registry. Where that is nil, /v2/ still checks credentials and the policy.
func New(env *door.Env, registry http.Handler) (Door, error) {
	gate := env.Gate(config.DoorRegistry)
	guard, err := oci.New(gate.GuardConfig())
	if err != nil {
		return Door{}, err
	}
	if registry == nil {
		registry = http.HandlerFunc(serveNothing)
	}
	d := Door{API: guard.Protect(registry), Login: guard.Login()}
	if cfg := env.Config.HTTP.Auth.Bearer.UpstreamTokenEndpoint; cfg != nil {
		d.Login, err = newUpstream(gate, *cfg, d.Login)
	}
	return d, err
}

func serveNothing(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/v2/_catalog" {
		door.WriteJSON(w, http.StatusOK, map[string][]string{"repositories": {}})
		return
	}
	(&oci.Refusal{Status: http.StatusNotFound, Code: "UNSUPPORTED", Message: "allowed, but this server has neither storage nor registry.backend"}).Write(w)
}

func badGateway(w http.ResponseWriter, _ *http.Request, message string) {
	(&oci.Refusal{Status: http.StatusBadGateway, Code: "UNAVAILABLE", Message: message}).Write(w)
}
