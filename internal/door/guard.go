package door

import (
	"errors"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/internal/audit"
)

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
