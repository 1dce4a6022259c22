// Package tokenreview is the Kubernetes API server's authentication webhook.
package tokenreview

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// Door is the tokenReview section.
type Door struct {
	TokenReview Config `json:"tokenReview,omitzero"`
}

// Config configures the door.
type Config struct {
	Enabled   bool     `json:"enabled,omitempty"`
	Audiences []string `json:"audiences,omitempty"`
}

// Defaults implements [door.Door].
func (d *Door) Defaults(*door.Config) {}

// Describe implements [door.Door].
func (d *Door) Describe(*door.Config) door.Spec {
	return door.Spec{
		Name: "tokenReview", On: d.TokenReview.Enabled, Routes: []string{"/auth/tokenreview"},
		Audiences: d.TokenReview.Audiences, OwnRules: true,
	}
}

// Check implements [door.Door].
func (d *Door) Check(*door.Config, *config.Checker) {}

// Judge implements [door.Door]. It refuses the names that Kubernetes gives powers to, since the API server takes ours as they are.
func (d *Door) Judge(env *door.Env) (door.Judge, error) {
	reserved := func(name string) bool { return strings.HasPrefix(name, "system:") }
	return door.WithToken(func(_ context.Context, id authn.Identity, _ door.Case) accesscontrol.Decision {
		if reserved(id.Username()) || slices.ContainsFunc(env.Policy.Groups(id), reserved) {
			return accesscontrol.Decision{Rule: "tokenReview", Reason: "usernames and groups that begin with system: are reserved for Kubernetes"}
		}
		return accesscontrol.Decision{Allowed: true, Rule: "tokenReview"}
	}), nil
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) { return handler{gate}, nil }

var versions = []string{"authentication.k8s.io/v1", "authentication.k8s.io/v1beta1"}

type typeMeta struct {
	APIVersion string `json:"apiVersion"`
	Kind       string `json:"kind"`
}

type request struct {
	typeMeta
	Spec struct {
		Token     string   `json:"token"`
		Audiences []string `json:"audiences"`
	} `json:"spec"`
}

// response has no spec, so it never repeats the token.
type response struct {
	typeMeta
	Status status `json:"status"`
}

type status struct {
	Authenticated bool     `json:"authenticated"`
	User          *user    `json:"user,omitempty"`
	Audiences     []string `json:"audiences,omitempty"`
	Error         string   `json:"error,omitempty"`
}

type user struct {
	Username string   `json:"username"`
	Groups   []string `json:"groups,omitempty"`
}

type handler struct{ *door.Gate }

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	rec := audit.Record{Action: "review"}
	var req request
	problem := door.Methods(w, r, http.MethodPost)
	if problem == nil {
		problem = door.ReadJSON(r, door.MaxBody, &req)
	}
	if problem == nil && (req.Kind != "TokenReview" || !slices.Contains(versions, req.APIVersion)) {
		problem = door.Problemf(http.StatusBadRequest, "want a TokenReview of %s", strings.Join(versions, " or "))
	}
	if problem != nil {
		h.Invalid(r, rec, problem).WriteJSON(w, r)
		return
	}
	answer := func(s status) { door.WriteJSON(w, http.StatusOK, response{req.typeMeta, s}) }

	v := h.Judge(r, &rec, audit.Question{}, func() (authn.Identity, error) { return h.Authenticate(r.Context(), req.Spec.Token) })
	if v.Err != nil {
		// The API server caches a rejection, but retries after any other status.
		if problem := h.Refused(w, r, rec, v.Err); problem.Status == http.StatusUnauthorized {
			answer(status{Error: door.WithRequestID(r, problem.Message)})
		} else {
			problem.WriteJSON(w, r)
		}
		return
	}
	if h.Record(r, rec); !v.Allowed {
		answer(status{Error: door.WithRequestID(r, v.Reason)})
		return
	}
	id := v.Identity
	answer(status{
		Authenticated: true, User: &user{Username: id.Username(), Groups: h.Policy.Groups(id)},
		Audiences: shared(req.Spec.Audiences, id.Claims()["aud"]),
	})
}

// shared returns the audiences asked for that the token carries. None means "for
// the API server itself", which is right: pods can also ask for reviews for their
// own audiences, and to confirm all of those would make the token valid for them.
func shared(asked []string, aud any) []string {
	carried, isList := aud.([]any)
	if !isList {
		carried = []any{aud}
	}
	return slices.DeleteFunc(asked, func(audience string) bool { return !slices.Contains(carried, any(audience)) })
}
