// Package tokenservice is the bearer realm of a stock registry. It signs tokens
// that the registry checks by itself, so no blob passes through claimgate.
package tokenservice

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

const (
	// backdate allows for a registry with a slow clock; zot has no leeway.
	backdate = 10 * time.Second
	// minLifetime is what Docker and containers/image assume whatever expires_in says.
	minLifetime = time.Minute
	maxScopes   = 256
)

// Door holds the handlers of /realm/token and /realm/jwks.
type Door struct{ Token, JWKS http.Handler }

type service struct {
	*door.Gate
	cfg    *config.TokenService
	signer jose.Signer
}

// New returns the door for env's tokenService.
func New(env *door.Env) (Door, error) {
	s := &service{Gate: env.Gate(config.DoorTokenService), cfg: env.Config.TokenService}
	var published jose.JSONWebKeySet
	var err error
	if s.signer, published, err = loadKeys(s.cfg); err != nil {
		return Door{}, err
	}
	guard, err := oci.New(s.GuardConfig())
	if err != nil {
		return Door{}, err
	}
	return Door{Token: guard.Realm(s.issue), JWKS: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if problem := door.Methods(w, r, http.MethodGet, http.MethodHead); problem != nil {
			problem.WriteJSON(w, r)
			return
		}
		door.WriteJSON(w, http.StatusOK, published)
	})}, nil
}

// claims has the one shape that distribution 2.8, distribution 3 and zot all accept.
type claims struct {
	Issuer    string        `json:"iss"`
	Subject   string        `json:"sub"`
	Audience  string        `json:"aud"`
	Expiry    int64         `json:"exp"`
	NotBefore int64         `json:"nbf"`
	IssuedAt  int64         `json:"iat"`
	ID        string        `json:"jti"`
	Access    []authn.Scope `json:"access"`
}

func (s *service) issue(r *http.Request, req oci.TokenRequest) (oci.Token, *oci.Refusal) {
	login := audit.Record{Identity: req.Identity, Action: "login"}
	if req.Service == "" && len(s.cfg.Services) == 1 {
		req.Service = s.cfg.Services[0]
	}
	var problem *door.Problem
	if !slices.Contains(s.cfg.Services, req.Service) {
		problem = door.Problemf(http.StatusBadRequest, "the service is not among tokenService.services")
	} else if len(req.Scopes) > maxScopes {
		problem = door.Problemf(http.StatusBadRequest, "more than the limit of %d scopes", maxScopes)
	}
	if problem != nil {
		s.Invalid(r, login, problem)
		return oci.Token{}, &oci.Refusal{Status: problem.Status, Code: "UNSUPPORTED", Message: problem.Message}
	}

	token := oci.Token{Lifetime: time.Duration(*s.cfg.Lifetime), Granted: []authn.Scope{}}
	if !req.Identity.Anonymous() {
		token.Lifetime = min(token.Lifetime, max(minLifetime, time.Until(req.Identity.Expiry()).Truncate(time.Second)))
	}
	for _, scope := range req.Scopes {
		scope.Actions = slices.DeleteFunc(scope.Actions, func(verb string) bool { return !s.allows(r, req.Identity, scope.Type, scope.Name, verb) })
		if len(scope.Actions) > 0 {
			token.Granted = append(token.Granted, scope)
		}
	}
	if len(req.Scopes) == 0 {
		s.Decided(r, login, accesscontrol.Decision{Allowed: true})
	}
	now := time.Now()
	var err error
	token.Value, err = s.sign(claims{
		Issuer: s.cfg.Issuer, Subject: req.Identity.Username(), Audience: req.Service, ID: rand.Text(), Access: token.Granted,
		Expiry: now.Add(token.Lifetime).Unix(), NotBefore: now.Add(-backdate).Unix(), IssuedAt: now.Add(-backdate).Unix(),
	})
	if err != nil {
		login.Outcome, login.Err = audit.Unavailable, err
		s.Record(r, login)
		return oci.Token{}, &oci.Refusal{Status: http.StatusInternalServerError, Code: "UNKNOWN", Message: "the token could not be signed"}
	}
	return token, nil
}

func (s *service) sign(c claims) (string, error) {
	payload, err := json.Marshal(c)
	if err != nil {
		return "", err
	}
	jws, err := s.signer.Sign(payload)
	if err != nil {
		return "", err
	}
	return jws.CompactSerialize()
}

// verbs maps the actions of a scope to those of the policy.
var verbs = map[string]accesscontrol.Action{"pull": accesscontrol.Read, "push": accesscontrol.Create, "delete": accesscontrol.Delete}

// unseen is what differs between the requests that one token is used for.
const unseen = accesscontrol.UnseenReference | accesscontrol.UnseenMethod

// allows decides one action of a scope.
func (s *service) allows(r *http.Request, id authn.Identity, kind, name, verb string) bool {
	req := s.Edge.Describe(r)
	// zot asks for its catalog as the repository without a name.
	if kind == "registry" && name == "catalog" && verb == "*" || kind == "repository" && name == "" && verb == "pull" {
		req.Unseen |= unseen
		return s.Decided(r, audit.Record{Identity: id, Action: "catalog"}, s.Policy.DecideCatalog(r.Context(), id, req))
	}
	if req.Action, req.Repository = verbs[verb], name; kind != "repository" || req.Action == "" {
		return false
	}
	return s.Decided(r, audit.Record{Identity: id, Action: verb, Repository: name}, Decide(r.Context(), s.Policy, id, req, nil))
}

// Decide says whether a registry token may carry the action of req. A registry
// cannot tell create from update, so either takes both. trace may be nil.
func Decide(ctx context.Context, policy *accesscontrol.Policy, id authn.Identity, req accesscontrol.Request, trace *celmap.Trace) accesscontrol.Decision {
	req.Unseen |= unseen
	if req.Action != accesscontrol.Create && req.Action != accesscontrol.Update {
		return policy.Explain(ctx, id, req, trace)
	}
	return door.DecidePush(ctx, policy, id, req, trace)
}
