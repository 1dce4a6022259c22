// Package door holds what all doors share: the way from a credential to an
// identity, the view of the caller, and small HTTP helpers. Each door is a
// package below it.
package door

import (
	"context"
	"errors"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
)

// Env is what doors are built from. A reload makes a new one, and new doors.
// Building a door may read files, but changes nothing and makes no request.
type Env struct {
	Config   *config.Config
	Tokens   *authn.Authenticator
	Policy   *accesscontrol.Policy
	Store    *store.Store
	Recorder *audit.Recorder
	Limiter  *Limiter // nil without http.rateLimit
	Edge     Edge
}

// Gate authenticates the callers of one door and records its decisions.
type Gate struct {
	*Env
	name   config.Door
	tokens *authn.Authenticator
	// keys maps the claims behind API keys. It is nil where keys open nothing.
	keys *authn.Authenticator
}

// Gate returns the gate of the named door.
func (e *Env) Gate(name config.Door) *Gate {
	g := &Gate{Env: e, name: name, tokens: e.Tokens.WithAudiences(e.Config.Audiences(name)...)}
	switch name {
	case config.DoorRegistry, config.DoorTokenService, config.DoorForwardAuth, config.DoorCache:
		if e.Config.APIKeys.Enabled {
			g.keys = e.Tokens.WithAudiences(e.Config.KeyAudiences(name)...)
		}
	default:
	}
	return g
}

// Authenticate checks an OIDC token, or whatever else this door takes, and applies the rate limit.
func (g *Gate) Authenticate(ctx context.Context, credential string) (id authn.Identity, err error) {
	switch {
	case !apikey.Is(credential):
		id, err = g.tokens.Authenticate(ctx, credential)
	case g.keys != nil:
		id, _, err = apikey.Redeem(ctx, g.Store, g.keys, apikey.KindIdentity, credential)
	default:
		err = Rejection("this route takes an OIDC token, not an API key")
	}
	if err == nil {
		err = Takes(g.Config, g.name, id)
	}
	if err == nil {
		err = g.Limiter.Admit(id)
	}
	if err != nil {
		return authn.Identity{}, err
	}
	return id, nil
}

// RedeemKey is Authenticate for the keys that this door itself minted.
func (g *Gate) RedeemKey(ctx context.Context, kind, secret string) (authn.Identity, store.Key, error) {
	id, key, err := apikey.Redeem(ctx, g.Store, g.tokens, kind, secret)
	if err == nil {
		err = g.Limiter.Admit(id)
	}
	return id, key, err
}

// Caller authenticates the Authorization header of r.
func (g *Gate) Caller(r *http.Request) (authn.Identity, error) {
	credential, err := authn.Credential(r)
	if err != nil {
		return authn.Identity{}, err
	}
	return g.Authenticate(r.Context(), credential)
}

// Rejection returns an [authn.ErrInvalidToken] with a summary for the caller.
func Rejection(summary string) *authn.Error {
	return &authn.Error{Kind: authn.ErrInvalidToken, Summary: summary}
}

// Record notes a decision of this door.
func (g *Gate) Record(r *http.Request, rec audit.Record) { g.Recorder.Record(r.Context(), g.name, rec) }

// Refused records a failed authentication, sets Retry-After if it calls for
// one, and returns what the caller may be told, for the door to render.
func (g *Gate) Refused(w http.ResponseWriter, r *http.Request, rec audit.Record, err error) *Problem {
	rec.Outcome, rec.Err = audit.OutcomeOf(err), err
	g.Record(r, rec)
	failure := authn.AsError(err)
	failure.SetRetryAfter(w.Header())
	return &Problem{Status: failure.Status(), Message: failure.Summary}
}

// Decided records what a policy decided, and returns whether it allowed.
func (g *Gate) Decided(r *http.Request, rec audit.Record, d accesscontrol.Decision) bool {
	rec.Rule, rec.Reason = d.Rule, d.Reason
	switch {
	case d.Allowed:
		rec.Outcome = audit.Allowed
	case rec.Identity.Anonymous():
		rec.Outcome = audit.Rejected
	default:
		rec.Outcome = audit.Denied
	}
	g.Record(r, rec)
	return d.Allowed
}

// GuardConfig returns the parts of a registry guard for this door.
func (g *Gate) GuardConfig() oci.Config {
	bearer := g.Config.HTTP.Auth.Bearer
	return oci.Config{
		Authenticator: g, Policy: g.Policy, Realm: bearer.Realm, Service: bearer.Service,
		BaseURL: g.Edge.BaseURL, Describe: g.Edge.Describe, Observe: g.observe,
	}
}

func (g *Gate) observe(r *http.Request, e oci.Event) {
	rec := audit.Record{Identity: e.Identity, Action: e.Action, Repository: e.Repository, Reference: e.Reference, Err: e.Err}
	if e.Err == nil {
		g.Decided(r, rec, e.Decision)
		return
	}
	rec.Outcome = audit.OutcomeOf(e.Err)
	if _, malformed := errors.AsType[*oci.Refusal](e.Err); malformed {
		rec.Outcome = audit.Invalid
	}
	g.Record(r, rec)
}
