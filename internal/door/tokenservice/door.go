// Package tokenservice is the bearer realm of a stock registry. It signs tokens
// that the registry checks by itself, so no blob passes through claimgate.
package tokenservice

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

const (
	tokenPath = "/realm/token"
	jwksPath  = "/realm/jwks"
)

// Door is the tokenService section.
type Door struct {
	TokenService *Config `json:"tokenService,omitempty"`
}

// Config configures the door.
type Config struct {
	Audiences       []string        `json:"audiences,omitempty"`
	Issuer          string          `json:"issuer,omitempty"`
	Services        []string        `json:"services,omitempty"`
	SigningKeyFile  string          `json:"signingKeyFile,omitempty"`
	CertificateFile string          `json:"certificateFile,omitempty"`
	Lifetime        *authn.Duration `json:"lifetime,omitempty"`
}

// Defaults implements [door.Door].
func (d *Door) Defaults(*door.Config) {
	if d.TokenService != nil {
		config.Default(&d.TokenService.Lifetime, 5*time.Minute)
	}
}

// Describe implements [door.Door].
func (d *Door) Describe(*door.Config) door.Spec {
	spec := door.Spec{
		Name: "tokenService", Routes: []string{tokenPath, jwksPath}, TakesKeys: true, UsesPolicy: true,
		Sight: door.Sight{Unseen: unseen, BlindPush: ", and grants no push for one alone"}, Complete: door.CompleteAction,
	}
	if d.TokenService != nil {
		spec.On, spec.Audiences = true, d.TokenService.Audiences
	}
	return spec
}

// Check implements [door.Door].
func (d *Door) Check(cfg *door.Config, check *config.Checker) {
	t := d.TokenService
	if t == nil {
		return
	}
	cfg.NeedAdmission(check)
	check.Required("tokenService.issuer", t.Issuer)
	check.Required("tokenService.signingKeyFile", t.SigningKeyFile)
	check.Need(len(t.Services) > 0 && !slices.Contains(t.Services, ""), "tokenService.services", "list the service name of each registry")
	check.Lifetime("tokenService.lifetime", t.Lifetime)
	check.WarnIf(t.CertificateFile == "", "tokenService.certificateFile", "not set, so tokens have no x5c and suit only zot and distribution 3 with jwks")
}

// unseen is what differs between the requests that one token is used for.
const unseen = accesscontrol.UnseenReference | accesscontrol.UnseenMethod

// The door's own actions.
const (
	login   accesscontrol.Action = "login"
	catalog accesscontrol.Action = "catalog"
)

// Judge implements [door.Door]. It says whether a registry token may carry an
// action. A registry cannot tell create from update, so either takes both;
// nor can it count a manifest's tags, so detectManifestCollision rules out delete.
func (d *Door) Judge(env *door.Env) (door.Judge, error) {
	return door.OnActions(door.WithAnyone(func(ctx context.Context, id authn.Identity, c door.Case) accesscontrol.Decision {
		c.Unseen |= unseen
		return oci.Decide(ctx, env.Policy, id, oci.Question{Request: c.Request, Blind: true}, c.Trace)
	})), nil
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) {
	cfg := d.TokenService
	if cfg.SigningKeyFile == "" {
		return nil, nil // Check has reported it
	}
	keys, err := config.ReadFiles(gate.Secrets, func() (keyring, error) { return loadKeys(cfg) }, cfg.SigningKeyFile, cfg.CertificateFile)
	if err != nil {
		return nil, err
	}
	guard, err := oci.New(gate.GuardConfig())
	if err != nil {
		return nil, err
	}
	realm := guard.Realm((&service{Gate: gate, cfg: cfg, signer: keys.signer}).issue)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == tokenPath {
			realm.ServeHTTP(w, r)
		} else if problem := door.Methods(w, r, http.MethodGet, http.MethodHead); problem != nil {
			problem.WriteJSON(w, r)
		} else {
			door.WriteJSON(w, http.StatusOK, keys.published)
		}
	}), nil
}
