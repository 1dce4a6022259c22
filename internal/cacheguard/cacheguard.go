// Package cacheguard decides requests to an HTTP cache, for the cache door and for forward authentication.
package cacheguard

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// Settle returns the decision that the cache's settings make alone, before any
// credential is read. If settled is false, the caller's token and the policy decide.
func Settle(cfg *config.Config, action accesscontrol.Action) (decision accesscontrol.Decision, settled bool) {
	enabled, flag := cfg.Cache.AllowPut, "cache.allowPut"
	switch action {
	case accesscontrol.Read:
		if cfg.Cache.ProtectReads {
			return accesscontrol.Decision{}, false
		}
		// Nix sends its credential with every request, and a stale one must not break a read.
		return accesscontrol.Decision{Allowed: true, Rule: "cache.protectReads"}, true
	case accesscontrol.Delete:
		enabled, flag = cfg.Cache.AllowDelete, "cache.allowDelete"
	default:
	}
	switch {
	case !enabled:
		return accesscontrol.Decision{Rule: flag, Reason: flag + " is not set", Message: "this method needs " + flag}, true
	case len(cfg.Issuers()) == 0:
		return accesscontrol.Decision{Allowed: true, Rule: flag}, true
	}
	return accesscontrol.Decision{}, false
}

// Check decides r, of which conditions see req. It sets the headers that a refusal needs.
func Check(gate *door.Gate, w http.ResponseWriter, r *http.Request, req accesscontrol.Request) (authn.Identity, *door.Problem) {
	req.Repository, req.Action = gate.Config.Cache.Repository, accesscontrol.Create
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		req.Action = accesscontrol.Read
	case http.MethodDelete:
		req.Action = accesscontrol.Delete
	}
	rec := audit.Record{Action: string(req.Action), Repository: req.Repository, Reference: r.URL.Path}
	switch decision, settled := Settle(gate.Config, req.Action); {
	case !plainPath(r.URL.Path):
		return authn.Identity{}, gate.Invalid(r, rec, door.Problemf(http.StatusBadRequest, "the path must be absolute, without . or .. parts"))
	case settled && decision.Allowed:
		gate.Decided(r, rec, decision)
		return authn.Identity{}, nil
	case settled:
		rec.Outcome, rec.Rule, rec.Reason = audit.Denied, decision.Rule, decision.Reason
		gate.Record(r, rec)
		w.Header().Set("Allow", allowed(gate))
		return authn.Identity{}, door.Problemf(http.StatusMethodNotAllowed, "%s", decision.Message)
	}

	id, err := gate.Caller(r)
	if err != nil && (req.Action != accesscontrol.Read || !errors.Is(err, authn.ErrNoCredential)) {
		problem := gate.Refused(w, r, rec, err)
		// On a read, Nix would take a 403 for a miss and say nothing.
		if errors.Is(authn.AsError(err).Kind, authn.ErrClaimsRefused) && req.Action != accesscontrol.Read {
			problem.Status = http.StatusForbidden
		}
		return id, problem.Challenge(w)
	}
	rec.Identity = id
	decision := gate.Policy.Decide(r.Context(), id, req)
	switch {
	case gate.Decided(r, rec, decision):
		return id, nil
	case id.Anonymous():
		return id, door.Problemf(http.StatusUnauthorized, "authentication required").Challenge(w)
	}
	return authn.Identity{}, door.Problemf(http.StatusForbidden, "%s", cmp.Or(decision.Message, "the policy does not allow "+rec.Action+" on "+rec.Repository))
}

// plainPath refuses a decoded path that could climb out of the backend's base URL.
func plainPath(path string) bool {
	parts := strings.FieldsFunc(path, func(r rune) bool { return r == '/' || r == '\\' || r == ';' })
	return strings.HasPrefix(path, "/") && !slices.Contains(parts, "..") && !slices.Contains(parts, ".")
}

func allowed(gate *door.Gate) string {
	methods := "GET, HEAD"
	if gate.Config.Cache.AllowPut {
		methods += ", PUT, POST"
	}
	if gate.Config.Cache.AllowDelete {
		methods += ", DELETE"
	}
	return methods
}
