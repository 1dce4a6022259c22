package cache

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

// Guard decides r, of which conditions see req, by the judge of gate. It sets the headers that a refusal needs.
func (d *Door) Guard(gate *door.Gate, w http.ResponseWriter, r *http.Request, req accesscontrol.Request) (authn.Identity, *door.Problem) {
	req.Repository, req.Action = d.Cache.Repository, accesscontrol.Create
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		req.Action = accesscontrol.Read
	case http.MethodDelete:
		req.Action = accesscontrol.Delete
	}
	rec := audit.Record{Action: string(req.Action), Repository: req.Repository, Reference: r.URL.Path}
	if !plainPath(r.URL.Path) {
		return authn.Identity{}, gate.Invalid(r, rec, door.Problemf(http.StatusBadRequest, "the path must be absolute, without . or .. parts"))
	}
	v := gate.Judge(r, &rec, audit.Question{Request: req}, gate.CallerOf(r))
	if v.Err != nil {
		problem := gate.Refused(w, r, rec, v.Err)
		// On a read, Nix would take a 403 for a miss and say nothing.
		if errors.Is(authn.AsError(v.Err).Kind, authn.ErrClaimsRefused) && req.Action != accesscontrol.Read {
			problem.Status = http.StatusForbidden
			w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`) // tells it from a denial by the policy
		}
		return authn.Identity{}, problem.Challenge(w)
	}
	gate.Record(r, rec)
	switch {
	case v.Allowed:
		return v.Identity, nil
	case v.Settled:
		w.Header().Set("Allow", d.Cache.methods())
		return authn.Identity{}, door.Problemf(http.StatusMethodNotAllowed, "%s", v.Message)
	case v.Identity.Anonymous():
		return authn.Identity{}, door.Problemf(http.StatusUnauthorized, "authentication required").Challenge(w)
	}
	return authn.Identity{}, door.Problemf(http.StatusForbidden, "%s", cmp.Or(v.Message, "the policy does not allow "+rec.Action+" on "+rec.Repository))
}

// plainPath refuses a decoded path that could climb out of the backend's base URL.
func plainPath(path string) bool {
	parts := strings.FieldsFunc(path, func(r rune) bool { return r == '/' || r == '\\' || r == ';' })
	return strings.HasPrefix(path, "/") && !slices.Contains(parts, "..") && !slices.Contains(parts, ".")
}

func (cfg *Config) methods() string {
	methods := "GET, HEAD"
	if cfg.AllowPut {
		methods += ", PUT, POST"
	}
	if cfg.AllowDelete {
		methods += ", DELETE"
	}
	return methods
}
