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
	"github.com/claimgate/claimgate/internal/door"
)

// Check decides r, of which conditions see req. It sets the headers that a refusal needs.
func Check(gate *door.Gate, w http.ResponseWriter, r *http.Request, req accesscontrol.Request) (authn.Identity, *door.Problem) {
	cfg := gate.Config.Cache
	req.Repository, req.Action = cfg.Repository, accesscontrol.Create
	enabled, flag := cfg.AllowPut, "cache.allowPut"
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		req.Action, enabled = accesscontrol.Read, true
	case http.MethodDelete:
		req.Action, enabled, flag = accesscontrol.Delete, cfg.AllowDelete, "cache.allowDelete"
	}
	rec := audit.Record{Action: string(req.Action), Repository: req.Repository, Reference: r.URL.Path}
	switch {
	case !plainPath(r.URL.Path):
		return authn.Identity{}, gate.Invalid(r, rec, door.Problemf(http.StatusBadRequest, "the path must be absolute, without . or .. parts"))
	case !enabled:
		rec.Outcome, rec.Rule = audit.Denied, flag
		gate.Record(r, rec)
		w.Header().Set("Allow", allowed(gate))
		return authn.Identity{}, door.Problemf(http.StatusMethodNotAllowed, "this method needs %s", flag)
	case req.Action == accesscontrol.Read && !cfg.ProtectReads:
		// Nix sends its credential with every request, and a stale one must not break a read.
		gate.Decided(r, rec, accesscontrol.Decision{Allowed: true, Rule: "cache.protectReads"})
		return authn.Identity{}, nil
	case len(gate.Config.Issuers()) == 0:
		gate.Decided(r, rec, accesscontrol.Decision{Allowed: true, Rule: flag})
		return authn.Identity{}, nil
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
