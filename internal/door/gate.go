package door

import (
	"context"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
)

// Gate authenticates the callers of one door and records its decisions.
type Gate struct {
	*Env
	Spec   Spec
	judge  Judge
	tokens *authn.Authenticator
	// keys maps the claims behind API keys. It is nil where keys open nothing.
	keys *authn.Authenticator
}

func (e *Env) gate(spec Spec, judge Judge) *Gate {
	g := &Gate{Env: e, Spec: spec, judge: judge}
	g.tokens, g.keys = e.Views(spec)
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
		err = g.Spec.Takes(id)
	}
	if err == nil {
		err = g.Limiter.Admit(id)
	}
	if err != nil {
		audit.FromContext(ctx).Credential = credential
		return authn.Identity{}, err
	}
	return id, nil
}

// Takes rejects a registry token at a door that guards no registry.
func (s Spec) Takes(id authn.Identity) error {
	if id.Delegated() && s.Protects != ProtectsRegistry {
		return Rejection("this route takes an OIDC token, not a registry token")
	}
	return nil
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

// CallerOf is [Gate.Caller] for a judge, which may never ask.
func (g *Gate) CallerOf(r *http.Request) Caller {
	return func() (authn.Identity, error) { return g.Caller(r) }
}

// Rejection returns an [authn.ErrInvalidToken] with a summary for the caller.
func Rejection(summary string) *authn.Error {
	return &authn.Error{Kind: authn.ErrInvalidToken, Summary: summary}
}

// Record notes a decision of this door.
func (g *Gate) Record(r *http.Request, rec audit.Record) {
	g.Recorder.Record(r.Context(), g.Spec.Name, rec)
}

// Refused records a failed authentication, sets Retry-After if it calls for
// one, and returns what the caller may be told, for the door to render.
func (g *Gate) Refused(w http.ResponseWriter, r *http.Request, rec audit.Record, err error) *Problem {
	rec.Outcome, rec.Err = audit.OutcomeOf(err), err
	g.Record(r, rec)
	failure := authn.AsError(err)
	failure.SetRetryAfter(w.Header())
	return &Problem{Status: failure.Status(), Message: failure.Summary}
}

// Invalid records p as a malformed request, and returns it.
func (g *Gate) Invalid(r *http.Request, rec audit.Record, p *Problem) *Problem {
	rec.Outcome, rec.Reason = audit.Invalid, p.Message
	g.Record(r, rec)
	return p
}

// Decided records a decision that did not come from [Gate.Judge], and returns whether it allowed.
func (g *Gate) Decided(r *http.Request, rec audit.Record, d accesscontrol.Decision) bool {
	rec.Outcome, rec.Rule, rec.Reason = Verdict{Decision: d, Identity: rec.Identity}.Outcome(), d.Rule, d.Reason
	g.Record(r, rec)
	return d.Allowed
}
